//! SQLite checks its own structure but not what the rows hold, so each ends in a CRC-32.

use serde::{Serialize, de::DeserializeOwned};

use crate::Cause;

/// A value as sealed CBOR.
pub fn encode(value: &impl Serialize) -> Result<Vec<u8>, Cause> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).map_err(|error| Cause::Unusable(error.to_string()))?;
    Ok(seal(bytes))
}

/// `name` is for the error.
pub fn decode<T: DeserializeOwned>(name: &str, sealed: &[u8]) -> Result<T, Cause> {
    ciborium::from_reader(unseal(sealed)?)
        .map_err(|error| Cause::Damaged(format!("its {name}: {error}")))
}

pub fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    let checksum = crc32fast::hash(&bytes);
    bytes.extend(checksum.to_le_bytes());
    bytes
}

pub fn unseal(sealed: &[u8]) -> Result<&[u8], Cause> {
    let intact = sealed
        .split_last_chunk()
        .filter(|(bytes, sum)| crc32fast::hash(bytes) == u32::from_le_bytes(**sum));
    intact.map(|(bytes, _)| bytes).ok_or_else(|| Cause::Damaged("a checksum is wrong".into()))
}
