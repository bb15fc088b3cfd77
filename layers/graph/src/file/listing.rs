//! The files that a value is on disk.

use std::collections::BTreeMap;

use crate::data::{Checksum, FullContent, Manifest, Type};

/// The bytes of each file in a folder, by its name there. A file on its own has the name "". The
/// name of an empty folder ends with a slash.
pub(super) type Listing = BTreeMap<String, FullContent>;

pub(super) fn of_file(content: FullContent) -> Listing {
    [(String::new(), content.retyped(Type::Bytes))].into()
}

pub(super) fn of_folder(manifest: &Manifest) -> Listing {
    let files = manifest.iter().map(|(name, member)| (name.into(), member.retyped(Type::Bytes)));
    let nothing = FullContent::new(Type::Bytes, Checksum::of(b""));
    files.chain(manifest.folders().map(|name| (format!("{name}/"), nothing))).collect()
}

/// Whether two listings have the same files with the same bytes.
pub(super) fn has_same_bytes(a: &Listing, b: &Listing) -> bool {
    fn files(listing: &Listing) -> impl Iterator<Item = (&String, Checksum)> {
        listing.iter().filter(|it| !it.0.ends_with('/')).map(|(name, it)| (name, it.checksum))
    }
    files(a).eq(files(b))
}
