"""A kernel is the same whichever program saved it."""

from contextlib import suppress

import cv2
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.io import savemat

from ered_onnx._files.kernels.loading import read_kernel, read_kernels
from ered_onnx.errors import InputError

KERNELS = [np.random.default_rng(seed).random((3 + seed, 6)) for seed in range(4)]


def save_hdf5(path, variables):
    """As MATLAB's -v7.3 does: a text header, axes reversed, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if value.dtype == object:
                references = np.empty(value.shape, h5py.ref_dtype)
                for i in np.ndindex(value.shape):
                    references[i] = file.create_dataset(f"#refs#/{name}{i}", data=value[i].T).ref
                value = references
            file[name] = value.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("save", [savemat, save_hdf5])
def test_matlab_variables_and_cells(tmp_path, save):
    cells = np.empty((2, 2), object)
    cells[0, 0], cells[1, 0], cells[0, 1], cells[1, 1] = KERNELS
    one, two = tmp_path / "one.mat", tmp_path / "two.mat"
    save(one, {"kernels": cells, "sigma": np.ones((1, 1))})
    save(two, {"kernels": cells, "psf": KERNELS[1], "stack": np.dstack([KERNELS[0]] * 2)})
    np.testing.assert_equal(read_kernels(one), KERNELS)
    for name, index in ((f"{one}:2", 2), (f"{two}:kernels:3", 3), (f"{two}:psf", 1)):
        np.testing.assert_array_equal(read_kernel(name), KERNELS[index])
    np.testing.assert_array_equal(read_kernel(f"{two}:stack:1"), KERNELS[0])
    for name, advice in (
        (one, r"4 kernels.*:0 to .*:3"),
        (f"{one}:4", "4 kernels"),
        (f"{one}:-1", "4 kernels"),
        (two, "kernels, psf, stack: pick"),
        (f"{two}:blur", "no numeric variable called blur"),
    ):
        with pytest.raises(InputError, match=advice):
            read_kernel(str(name))
    one.write_bytes(one.read_bytes()[:600])
    with pytest.raises(InputError, match=r"\A.*one\.mat.*\Z"):
        read_kernel(f"{one}:0")


def test_a_matlab_element_of_no_known_type_is_refused(tmp_path):
    savemat(tmp_path / "k.mat", {"k": np.ones((2, 2))})
    content = (tmp_path / "k.mat").read_bytes()
    (tmp_path / "k.mat").write_bytes(content.replace(b"\x09\0\0\0 ", b"\x08\0\0\0 "))
    with pytest.raises(InputError, match="damaged"):
        read_kernel(str(tmp_path / "k.mat"))


def test_arrays_and_images(tmp_path):
    counts = np.arange(12).reshape(3, 4)
    np.save(tmp_path / "k.npy", np.asfortranarray(counts))
    np.testing.assert_array_equal(read_kernel(str(tmp_path / "k.npy")), counts * 1.0, strict=True)
    for dtype in (np.uint8, np.uint16):
        for pixels in (counts, np.dstack([counts] * 3)):
            cv2.imwrite(tmp_path / "k.png", pixels.astype(dtype))
            kernel = read_kernel(str(tmp_path / "k.png"))
            np.testing.assert_allclose(kernel, counts / np.iinfo(dtype).max)


@given(
    kernel=arrays(
        float, st.tuples(st.integers(1, 6), st.integers(2, 6)), elements=st.floats(-1, 1)
    ),
    style=st.sampled_from([" .", "\t.", ",.", ";.", ";,", "\t,", " ,", ", .", "; ,"]),
    number=st.sampled_from(["{!r}", "{:.17e}", '"{!r}"', "{:+.17E}"]),
    title=st.sampled_from(["", "Kernel 3; shake, 5 px", "# 3 4", "% psf", "Unschärfe"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    padded=st.booleans(),
)
def test_text_in_any_dress(
    tmp_path_factory, kernel, style, number, title, encoding, newline, padded
):
    separator, point = style[:-1], style[-1]
    rows = [[number.format(x).replace(".", point) for x in row] for row in kernel.tolist()]
    if padded:
        rows = [["", *row, ""] for row in [*rows, [""] * len(rows[0])]]
    path = tmp_path_factory.mktemp("text") / "k.csv"
    path.write_bytes(newline.join([title, *map(separator.join, rows)]).encode(encoding))
    np.testing.assert_array_equal(read_kernel(str(path)), kernel)


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n3,4,5",
        "k = [0 1 2; 3 4 5];",
        "[0, 1, 2;\n 3, 4, 5]",
        "[[0, 1, 2], [3, 4, 5]]",
        "[[0. 1. 2.]\n [3. 4. 5.]]",
        "[\n [\n  0,\n  1,\n  2\n ],\n [\n  3,\n  4,\n  5\n ]\n]",
        "[[0. 1.\n  2.]\n [3. 4.\n  5.]]",
        "k = [\n0 1 2\n3 4 5\n];",
        "```csv\n0,1,2\n3,4,5\n```",
        "PSF [counts]\n0;1;2\n3;4;5",
        "array([[0, 1, 2],\n       [3, 4, 5]])",
        "sep=;\na;b;c\n0;1,0;2\n;;\n3;4;5 # last",
        '0,"1,0",2\n3,4,"5,0"',
    ],
)
def test_text_as_it_is_pasted(tmp_path, text):
    (tmp_path / "k.txt").write_text(text)
    assert read_kernel(str(tmp_path / "k.txt")).tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("no numbers", "no rows"),
        ("1 2 3\n4 5", "line 2 has 2"),
        ("1 2 3\n4 x 6", "line 2 has 'x'"),
        ("1 2 O\n4 5 6", "line 1 has 'O'"),
        ("1,,3\n4,5,6", "empty cell"),
        ("#DIV/0!,2\n3,4", "line 1 has '#DIV/0!'"),
        ("1,2\n#N/A,4\n5,6", "line 2 has '#N/A'"),
        ("1\t4\n3\t1,200", "1,200 in line 2 may be"),
        ("1;4\n3;1.200", "write 1200 or 1.2000"),
        ("1\t1 400\n3\t1 200", "line 1 has '1 400'"),
        ("[[[1, 2], [3, 4]], [[5, 6], [7, 8]]]", "several matrices"),
        ("1 nan\n1 1", "NaN"),
        ("0,25\n0,5\n0,25", "one number or two"),
        ("0,1,2\n.1,.1,.1\n.1,.2,.1\n.1,.1,.1", "column numbers"),
        (",0,1,2\n0,.1,.1,.1\n1,.1,.2,.1\n2,.1,.1,.1", "line 1"),
    ],
)
def test_doubtful_text_is_refused(tmp_path, text, cause):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_kernel(str(tmp_path / "k.txt"))


@given(
    start=st.sampled_from([b"", b"\x93NUMPY\1\0", b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file"]),
    rest=st.binary(max_size=200) | st.text("01.,;e-\t \n[]#", max_size=40).map(str.encode),
)
def test_any_bytes_give_a_matrix_or_our_error(tmp_path_factory, start, rest):
    path = tmp_path_factory.mktemp("bytes") / "kernel"
    path.write_bytes(start + rest)
    with suppress(InputError):
        kernel = read_kernel(str(path))
        assert kernel.ndim == 2 and np.isfinite(kernel).all()
