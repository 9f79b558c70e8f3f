"""The host side of assay: it boots the image in an emulator, and grades logs."""
