//! Following symbolic links one at a time.

use std::fs;
use std::path::{Component, Path, PathBuf};

/// Links that Linux follows in one path.
const MAX_HOPS: usize = 40;

/// Where a path leads, and the links on the way. None of these paths has a link above it.
pub(crate) struct Route {
    pub(crate) links: Vec<PathBuf>,
    /// It need not exist.
    pub(crate) end: PathBuf,
}

/// The route of an absolute path.
pub(crate) fn route(path: &Path) -> Route {
    let mut route = Route { links: Vec::new(), end: PathBuf::new() };
    route.follow(path);
    route
}

impl Route {
    fn follow(&mut self, path: &Path) {
        for component in path.components() {
            match component {
                Component::CurDir => {}
                Component::ParentDir => _ = self.end.pop(),
                other => {
                    self.end.push(other);
                    if self.links.len() < MAX_HOPS
                        && let Ok(target) = fs::read_link(&self.end)
                    {
                        self.links.push(self.end.clone());
                        self.end.pop();
                        self.follow(&target);
                    }
                }
            }
        }
    }
}
