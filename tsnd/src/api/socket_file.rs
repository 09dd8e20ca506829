//! The file of a Unix socket: taken over only from the dead, and removed at the end.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

pub(crate) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    pub(crate) fn bind<T>(
        path: &Path,
        mode: u32,
        bind: impl FnOnce(&Path) -> io::Result<T>,
    ) -> io::Result<(T, Self)> {
        if let Ok(existing) = fs::symlink_metadata(path) {
            if !existing.file_type().is_socket() {
                return Err(io::Error::other("it exists, and is not a socket"));
            }
            // A live socket of either type gives any answer but this one.
            if !UnixDatagram::unbound()?
                .connect(path)
                .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
            {
                return Err(io::Error::other("another program is listening there"));
            }
            fs::remove_file(path)?;
        }
        path.parent().map(fs::create_dir_all).transpose()?;
        let socket = bind(path)?;
        let file = Self { path: path.to_owned(), inode: fs::metadata(path)?.ino() };
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        Ok((socket, file))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // ptp4l takes its path without asking, and then the file is no longer ours.
        if fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
