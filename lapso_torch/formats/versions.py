"""The version that every stored format carries."""

from lapso_torch.errors import InputError


def check_version(version: object, newest: int, what: str) -> None:
    """Refuse a format version that this release does not know. `what` opens the sentence: "The grid"."""
    number = str(version).strip().removesuffix(".0")
    if not number.isdecimal() or int(number) < 1:
        raise InputError(f"{what} needs a format version, a whole number from 1; got {version!r}.")
    if int(number) > newest:
        raise InputError(
            f"{what} has format version {number}, and this release reads up to {newest}. Upgrade lapso-torch."
        )
