//! Share files: a source kept as N files, of which T may be lost or false in any block.
