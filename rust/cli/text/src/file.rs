// SPDX-License-Identifier: GPL-2.0

//! Reading a whole file that may be huge, or endless.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// The contents of a file of at most `max_mib` MiB.
pub fn read(path: &Path, max_mib: u64) -> io::Result<Vec<u8>> {
    let (limit, mut bytes) = (max_mib << 20, Vec::new());
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        let why = format!("it is larger than {max_mib} MiB");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, why));
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_endless_file_is_refused() {
        let error = super::read("/dev/zero".as_ref(), 1).unwrap_err();
        assert_eq!(error.to_string(), "it is larger than 1 MiB");
    }
}
