"""Run the package's C on an emulated 64-bit ARM, in place of loading it.

Each call starts `emulated_main.c` under qemu-user, sends it every tensor that the call may point
to, and takes back what it wrote.
"""

import functools
import shutil
import struct
import subprocess
import tempfile
from array import array
from pathlib import Path

import torch

from dgm_infer.jit.native import compiler, loop, machine

COMPILERS = {
    "gcc": ["aarch64-linux-gnu-gcc"],
    "clang": ["clang", "--target=aarch64-linux-gnu", "-fuse-ld=lld"],
}
PROGRAMS = ("qemu-aarch64", "aarch64-linux-gnu-gcc", "clang", "ld.lld")
IS_POSSIBLE = all(map(shutil.which, PROGRAMS))
ALIGNMENT = 64


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory()


@functools.cache
def executable(source, name):
    code = Path(tempfile.mkdtemp(dir=_folder().name), "program.c")
    code.write_text(source + Path(__file__).with_name("emulated_main.c").read_text())
    flags = compiler.PLAIN.replace("-shared", "-static -Wall -Wextra -Werror").split()
    path = code.with_suffix("")
    command = [*COMPILERS[name], code, "-I", compiler.C_FOLDER, "-o", path, *flags, "-lm"]
    subprocess.run(command, check=True, timeout=300)
    return path


class Emulation:
    """From now on, what the package builds is built by the compiler `name`, and emulated."""

    def __init__(self, monkeypatch, name):
        self.calls, self._storages, self._table = 0, {}, None
        data_ptr = torch.Tensor.data_ptr

        def noting_pointer(tensor):
            storage = tensor.untyped_storage()
            self._storages[storage.data_ptr()] = storage
            return data_ptr(tensor)

        def noting_table(*arguments):
            self._table = array(*arguments)
            return self._table

        monkeypatch.setattr(torch.Tensor, "data_ptr", noting_pointer)
        monkeypatch.setattr(machine, "require_compiler", lambda: None)
        monkeypatch.setattr(compiler, "require_compiler", lambda: None)
        for module in (machine, compiler):
            monkeypatch.setattr(module, "build", lambda code: Library(executable(code, name), self))
        for module in (machine, loop):
            monkeypatch.setattr(module, "array", noting_table)

    def run(self, path, numbers):
        storages, self._storages = self._storages, {}
        views = {
            start: torch.empty(0, dtype=torch.uint8).set_(storage).numpy()
            for start, storage in storages.items()
        }
        memory, offsets = bytearray(), {}
        for start, view in views.items():
            offsets[start] = len(memory)
            memory += view.tobytes() + bytes(-len(view) % ALIGNMENT)
        pairs = []
        for entry in self._table:
            owner = next((at for at in views if at and 0 <= entry - at < len(views[at])), None)
            pairs += (entry, 0) if owner is None else (entry - owner + offsets[owner], 1)
        words = [*numbers, len(self._table), len(memory), *pairs]
        message = struct.pack(f"{len(words)}q", *words) + memory
        written = _output(path, input=message)
        for start, view in views.items():
            view[:] = memoryview(written)[offsets[start] : offsets[start] + len(view)]
        self.calls += 1


class Library:
    def __init__(self, path, emulation):
        self._path, self._emulation = path, emulation

    def columns(self):
        return int(_output(self._path, "columns"))

    def run(self, *arguments):
        self._emulation.run(self._path, arguments[:4])


def _output(*command, **options):
    words = ["qemu-aarch64", *command]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, timeout=300, **options).stdout
