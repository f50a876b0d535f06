//! Internal to keelfs: the server that holds the image.
