// Deblur, upscale or denoise an image with a bundle, and no Python.
//
//   restore BUNDLE.onnx IN.png OUT.png [noise=2.5] [kernel=FILE.txt]
//
// Give whatever the bundle neither holds nor estimates. A kernel's file has a row of numbers on
// each line, as `--save-kernel FILE.txt` writes it. The result keeps the bit depth and alpha.

#include <onnxruntime_cxx_api.h>

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <iterator>
#include <map>
#include <opencv2/core/utils/logger.hpp>
#include <opencv2/imgcodecs.hpp>
#include <opencv2/imgproc.hpp>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

namespace fs = std::filesystem;

struct Tensor {
  std::vector<int64_t> shape;
  std::vector<float> values;
};

void require(bool holds, const std::string& otherwise) {
  if (!holds) throw std::runtime_error(otherwise);
}

double white_of(int depth) { return depth == CV_16U ? 65535 : 255; }

struct Image {
  cv::Mat colours, alpha;  // grey or RGB; the alpha is empty if there is none
};

Image read_image(const std::string& path) {
  const cv::Mat stored = cv::imread(path, cv::IMREAD_UNCHANGED);
  require(!stored.empty(), "cannot read " + path + " as an image");
  require(stored.depth() == CV_8U || stored.depth() == CV_16U, path + " must have 8 or 16 bits");
  Image image;
  if (stored.channels() == 4) {
    cv::extractChannel(stored, image.alpha, 3);
    require(cv::countNonZero(image.alpha == 0) == 0,
            path + " has fully transparent pixels, which a bundle would take for data");
  }
  // Only these flags turn a camera's JPEG upright, and they drop alpha.
  const int upright = cv::IMREAD_ANYDEPTH | cv::IMREAD_ANYCOLOR;
  image.colours = image.alpha.empty() ? cv::imread(path, upright) : stored;
  if (image.colours.channels() > 1) cv::cvtColor(image.colours, image.colours, cv::COLOR_BGR2RGB);
  return image;
}

void write_image(const std::string& path, Ort::Value& restored, const Image& source) {
  const auto shape = restored.GetTensorTypeAndShapeInfo().GetShape();
  const int height = shape[0], width = shape[1], channels = shape[2];
  const int depth = source.colours.depth();
  cv::Mat values(height, width, CV_32FC(channels), restored.GetTensorMutableData<float>()), image;
  values.convertTo(image, depth, white_of(depth));  // which rounds and clips
  if (channels == 3) cv::cvtColor(image, image, cv::COLOR_RGB2BGR);
  if (!source.alpha.empty()) {
    cv::Mat alpha;
    cv::resize(source.alpha, alpha, image.size());
    cv::merge(std::vector{image, alpha}, image);
  }
  require(cv::imwrite(path, image), "cannot write " + path);
}

std::vector<float> numbers(std::string text) {
  std::replace(text.begin(), text.end(), ',', ' ');
  std::istringstream words(text);
  std::vector<float> found{std::istream_iterator<float>(words), {}};
  require(words.eof(), "'" + text + "' is not numbers");
  return found;
}

Tensor read_kernel(const std::string& path) {
  std::ifstream file(path);
  Tensor kernel{{0, 0}, {}};
  for (std::string line; std::getline(file, line);) {
    const auto row = numbers(line);
    if (row.empty()) continue;
    const int64_t length = row.size();
    require(!kernel.shape[0] || kernel.shape[1] == length, path + " has rows of unequal length");
    kernel.shape = {kernel.shape[0] + 1, length};
    kernel.values.insert(kernel.values.end(), row.begin(), row.end());
  }
  require(!kernel.values.empty(), "cannot read a kernel from " + path);
  return kernel;
}

void restore(const std::vector<std::string>& words) {
  require(words.size() >= 3, "usage: restore BUNDLE IN OUT [noise=LEVEL] [kernel=FILE]");
  const std::string &source = words[1], &target = words[2];
  const Image original = read_image(source);
  const cv::Mat& image = original.colours;
  require(!fs::exists(target) || !fs::equivalent(source, target),
          target + " is the input, and is never overwritten");
  const auto suffix = fs::path(target).extension();
  const bool plain = image.depth() == CV_8U && original.alpha.empty();
  require(plain || suffix == ".png" || suffix == ".tif", "16 bits or alpha need a .png or .tif");

  std::map<std::string, Tensor> feeds;
  Tensor& observation = feeds["observation"];
  observation.shape = {image.rows, image.cols, image.channels()};
  image.reshape(1, 1).convertTo(observation.values, CV_32F, 1 / white_of(image.depth()));
  for (auto word = words.begin() + 3; word != words.end(); ++word) {
    const auto equals = word->find('=');
    require(equals != std::string::npos, "'" + *word + "' is not NAME=VALUE");
    const std::string name = word->substr(0, equals), value = word->substr(equals + 1);
    feeds[name] = name == "kernel" ? read_kernel(value) : Tensor{{1}, numbers(value)};
    require(name == "kernel" || feeds[name].values.size() == 1, name + " must be one number");
  }

  Ort::Env environment(ORT_LOGGING_LEVEL_FATAL);  // failures come as exceptions
  Ort::Session session(environment, fs::path(words[0]).c_str(), Ort::SessionOptions());
  for (const auto& name : session.GetInputNames()) {
    require(feeds.count(name), words[0] + " needs " + name + "=...");
  }
  const auto memory = Ort::MemoryInfo::CreateCpu(OrtArenaAllocator, OrtMemTypeDefault);
  std::vector<const char*> names;
  std::vector<Ort::Value> inputs;
  for (auto& [name, tensor] : feeds) {
    names.push_back(name.c_str());
    inputs.push_back(Ort::Value::CreateTensor(memory, tensor.values.data(), tensor.values.size(),
                                              tensor.shape.data(), tensor.shape.size()));
  }
  const char* output = "restored";
  auto results = session.Run({}, names.data(), inputs.data(), inputs.size(), &output, 1);
  write_image(target, results[0], original);
}

int main(int count, char** words) {
  // ONNX Runtime reads this as it starts. Without it, it stores an identifier and uploads usage.
#ifdef _WIN32
  if (!std::getenv("ORT_DISABLE_TELEMETRY")) _putenv_s("ORT_DISABLE_TELEMETRY", "1");
#else
  setenv("ORT_DISABLE_TELEMETRY", "1", 0);
#endif
  cv::utils::logging::setLogLevel(cv::utils::logging::LOG_LEVEL_SILENT);
  try {
    restore({words + 1, words + count});
  } catch (const std::exception& error) {
    std::cerr << "error: " << error.what() << '\n';
    return 1;
  }
}
