//! SQLite checks its own structure but not what the rows hold, so each ends in a CRC-32.

use crate::Cause;

pub(crate) fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    let checksum = crc32fast::hash(&bytes);
    bytes.extend(checksum.to_le_bytes());
    bytes
}

pub(crate) fn unseal(sealed: &[u8]) -> Result<&[u8], Cause> {
    let intact = sealed
        .split_last_chunk()
        .filter(|(bytes, sum)| crc32fast::hash(bytes) == u32::from_le_bytes(**sum));
    intact.map(|(bytes, _)| bytes).ok_or_else(|| Cause::Damaged("a checksum is wrong".into()))
}
