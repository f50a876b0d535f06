//! Getting a file's bytes: from the image if it is [known where they lie](crate::locations) and the
//! host has them in its cache, or else from fs-server.

use keelfs_base::Result;
use keelfs_wire::file::{Handle, Location, Node, Reply, Request};

use crate::buffers::Buffer;
use crate::job::Job;

impl Job<'_> {
    /// Short only at the end of the file.
    pub async fn read_contents(&self, handle: Handle, offset: u64, len: usize) -> Result<Buffer> {
        let file = Node::Handle(handle);
        if self.host_cache.is_some()
            && let Some(buffer) = self.read_located(handle, offset, len).await?
        {
            return Ok(buffer);
        }
        Ok(self.fetch(len, |into| Request::Read { file, offset, into }).await?.0)
    }

    async fn read_located(
        &self,
        handle: Handle,
        offset: u64,
        len: usize,
    ) -> Result<Option<Buffer>> {
        let (version, locations) = (self.version(), &self.volatile.locations);
        let known = locations.borrow_mut().at(version).find(handle, offset, len as u64);
        if let Some(location) = known {
            return Ok(self
                .try_buffer(len)
                .and_then(|it| self.read_image(it, location, version.commits)));
        }
        let (file, reach_bytes) = (Node::Handle(handle), locations.borrow().reach_bytes());
        let locate = |into| Request::Locate { file, offset, into, reach_bytes };
        let (buffer, reply) = self.fetch(len, locate).await?;
        let Reply::Located(location) = reply else { return Ok(Some(buffer)) };
        locations.borrow_mut().at(version).add(handle, offset, location);
        Ok(self.read_image(buffer, location, version.commits))
    }

    /// After a commit, the bytes that it has read may be another file's.
    fn read_image(&self, mut buffer: Buffer, location: Location, commits: u64) -> Option<Buffer> {
        buffer.shorten(location.len.try_into().unwrap_or(usize::MAX));
        let host_cache = self.host_cache.as_ref()?;
        let is_read = buffer.fill(|into| host_cache.read(location.volume_offset, into));
        (is_read && self.control_page.commits() == commits).then_some(buffer)
    }
}
