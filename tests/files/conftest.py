import pytest

from polylin_common.errors import FileError


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes, exactly as given, and return the path."""

    def save(contents, name="input.txt"):
        path = tmp_path / name
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return path

    return save


@pytest.fixture
def refusal():
    """The message with which a call refuses a path: one printable line that names the file."""

    def message(call, path, *arguments, **options):
        with pytest.raises(FileError) as caught:
            call(path, *arguments, **options)
        text = str(caught.value)
        assert text.startswith(str(path))
        assert text.isprintable()
        return text

    return message
