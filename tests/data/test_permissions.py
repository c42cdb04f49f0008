"""The refusals are mocked, since a superuser meets none."""

import os
from pathlib import Path

import pytest

from tests.data.example import read, read_file, visits
from torchfjm.errors import InputError


def refuse(monkeypatch, method, path):
    allowed = getattr(Path, method)

    def guarded(self, *args, **keys):
        if self == path:
            raise PermissionError(13, "Permission denied", str(path))
        return allowed(self, *args, **keys)

    monkeypatch.setattr(Path, method, guarded)


@pytest.mark.parametrize("name", ["visits.csv", "visits.dta"])
def test_an_unreadable_file_is_not_taken_for_a_damaged_one(name, tmp_path, monkeypatch):
    (path := tmp_path / name).touch()
    refuse(monkeypatch, "open", path)
    with pytest.raises(InputError, match=r"visits in .* no permission to read the file\. Ask"):
        read_file(path)


def test_a_closed_folder_is_named(tmp_path, monkeypatch):
    path = tmp_path / "closed" / "inner" / "people.csv"
    refuse(monkeypatch, "stat", path)
    monkeypatch.setattr(os, "access", lambda folder, mode: "closed" not in folder.parts)
    with pytest.raises(InputError, match=r"subjects in .* enter the folder \S*closed\. Ask"):
        read(visits(), subjects=path)
