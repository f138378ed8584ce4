"""Keeps users' text as text, for the three things that read a batch script: bash, sbatch and its file patterns."""

import os
import re
import shlex
from pathlib import Path

from parcg.errors import InputError


class ShellCode(str):
    """A word of our own that bash is to expand."""


def shell_word(text: str) -> str:
    if isinstance(text, ShellCode):
        return text
    if "\0" in text:
        raise InputError(f"{text!r} cannot go into a batch script: it holds a NUL character.")
    if text.isprintable():
        return shlex.quote(text)
    # sbatch refuses carriage returns, and a line of its own could pass for a directive.
    plain = (chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\x{byte:02x}" for byte in os.fsencode(text))
    return f"$'{''.join(plain)}'"


def directive(option: str, value: object) -> str:
    """One #SBATCH line. sbatch splits it by rules of its own: it knows quotes, \\ and #, and expands nothing."""
    text = str(value)
    if not text.isprintable():
        raise InputError(
            f"Slurm cannot take {text!r} for {option}: an #SBATCH line holds no line break or control character. "
            "Choose another name."
        )
    escaped = re.sub(r'["\\]', r"\\\g<0>", text)
    # sbatch takes these words, anywhere in a directive, for the start of another part of a heterogeneous job.
    escaped = re.sub(r"(?i)(het|pack)(?=job)", r"\1\\", escaped)
    word = text if escaped == text and re.fullmatch(r"[\w%+,./:=@-]+", text) else f'"{escaped}"'
    return f"#SBATCH {option}={word}" if option.startswith("--") else f"#SBATCH {option} {word}"


def further_directive(option: str) -> str:
    """From --name, --name=value, --name value or -n value. The value is text, with or without quotes around it."""
    match = re.fullmatch(r"""(--?[A-Za-z][\w-]*)(?:(?:=| +)(["']?)(.*)\2)?""", option.strip())
    if match is None:
        raise InputError(f"Write the entry {option!r} of slurm.options as --name or --name=value.")
    return f"#SBATCH {match[1]}" if match[3] is None else directive(match[1], match[3])


def file_pattern(path: Path) -> str:
    """The pattern for --output that stands for exactly this file."""
    if "\\" in str(path):
        raise InputError(f"Slurm cannot write a log to {path}: it drops backslashes. Choose another folder.")
    return str(path).replace("%", "%%")
