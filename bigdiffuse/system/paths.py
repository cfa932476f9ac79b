"""How paths are spelt: with drive letters, backslashes, network shares and links."""

from __future__ import annotations

import os
import re
import stat
from pathlib import Path, PureWindowsPath

from bigdiffuse.system import WINDOWS

# Windows' own numbers.
_INVALID_NAME, _NAME_TOO_LONG = 123, 206
_JUNCTION = 0xA0000003
# The longest path of a folder, unless long paths are enabled.
_LONGEST_PATH = 247


def with_slashes(path: str) -> str:
    """A local path with `/` between its names, which every system accepts."""
    return path.replace("\\", "/") if WINDOWS else path


def without_scheme(text: str) -> str:
    """The path in a `file://` URL. A doubled slash after a drive letter makes no URL either."""
    if WINDOWS:
        text = re.sub(r"^(?:file:///?)?([A-Za-z]:)[/\\]+", r"\1/", text)
        return re.sub(r"^file://(?=[^/])", "//", text).removeprefix("file://")
    return text.removeprefix("file://")


def parent_of(path: str) -> str:
    """The folder that holds an absolute path. A root, a drive or a share is its own parent."""
    return PureWindowsPath(path).parent.as_posix() if WINDOWS else path.rsplit("/", 1)[0] or "/"


def real_name(path: str) -> str:
    """One spelling for all the names of a place: links followed, and on Windows in lower case."""
    return with_slashes(os.path.normcase(os.path.realpath(path)))


def is_link(path: Path | os.DirEntry[str]) -> bool:
    """Whether this is a symbolic link, or a junction, which Windows' users make instead."""
    if path.is_symlink():
        return True
    return WINDOWS and path.is_dir() and getattr(os.lstat(path), "st_reparse_tag", 0) == _JUNCTION


def is_absent(error: OSError) -> bool:
    """Whether an error says that nothing has the name. On Windows, nothing can have `*` in it."""
    is_invalid = getattr(error, "winerror", None) == _INVALID_NAME
    return is_invalid or isinstance(error, FileNotFoundError | NotADirectoryError)


def remedy_for(error: OSError) -> str | None:
    """The remedy if one of Windows' own rules for paths can be the cause of an error."""
    if not WINDOWS:
        return None
    number = getattr(error, "winerror", None)
    is_long = max(len(str(name)) for name in (error.filename, error.filename2)) > _LONGEST_PATH
    if number == _NAME_TOO_LONG or (is_long and isinstance(error, FileNotFoundError)):
        return "Choose a shorter path, or enable long paths in Windows."
    if number == _INVALID_NAME:
        return 'Windows allows none of <>:"|?* in a name.'
    if isinstance(error, PermissionError):
        return "Close any program that has it open, and check its permissions."
    return None


def user_label() -> str:
    """A name that sets this user's folders apart in the temporary folder."""
    # Windows gives each user a temporary folder.
    return "user" if WINDOWS else str(os.getuid())


def is_private(folder: Path) -> bool:
    """Whether this user, and nobody else, can write a folder."""
    if WINDOWS:
        # Python cannot read access lists. Those of a user's profile keep other users out.
        profile = os.environ.get("USERPROFILE")
        return bool(profile and folder.resolve().is_relative_to(Path(profile).resolve()))
    status = folder.stat()
    is_own = status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return is_own and os.access(folder, os.W_OK)
