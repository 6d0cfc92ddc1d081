cmake_minimum_required(VERSION 3.20)
project(restore LANGUAGES CXX)

find_package(onnxruntime REQUIRED)
# conda-forge keeps the headers in a deeper folder than its package tells CMake of.
find_path(ORT_HEADERS onnxruntime_cxx_api.h PATH_SUFFIXES onnxruntime onnxruntime/core/session REQUIRED)
find_package(OpenCV REQUIRED COMPONENTS core imgcodecs imgproc)

add_executable(restore restore.cpp)
target_compile_features(restore PRIVATE cxx_std_17)
target_include_directories(restore PRIVATE ${ORT_HEADERS})
# The C++ runtime beside ONNX Runtime, if there is one, may be newer than the compiler's.
target_link_directories(restore PRIVATE $<TARGET_FILE_DIR:onnxruntime::onnxruntime>)
target_link_libraries(restore PRIVATE onnxruntime::onnxruntime ${OpenCV_LIBS})
