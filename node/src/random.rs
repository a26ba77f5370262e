//! The operating system's randomness.

use skep_coding::SecretKey;

use crate::StartError;

pub(crate) fn bytes<const N: usize>() -> Result<[u8; N], StartError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| StartError::Randomness(error.to_string()))?;
    Ok(bytes)
}

pub(crate) fn key() -> Result<SecretKey, StartError> {
    // One draw in 2^128 is not a key, so a failure means that the source is broken.
    SecretKey::from_bytes(&bytes()?).map_err(|error| StartError::Randomness(error.to_string()))
}
