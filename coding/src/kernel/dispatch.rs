//! The one place where back ends are chosen.

use std::{ffi::OsStr, sync::LazyLock};

use super::field::{self, Field};
use super::keccak::{self, Keccak};

const VARIABLE: &str = "SKEP_KERNEL";

/// The back ends in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Kernels {
    /// For hashing: `avx512`, `avx2` or `portable`.
    pub keccak: &'static str,
    /// For erasure coding: `avx512-gfni`, `avx2-gfni`, `avx2` or `portable`.
    pub field: &'static str,
}

/// Why the back ends cannot be chosen as asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KernelError {
    /// Holds the start of the value given.
    #[error("{VARIABLE} is {0:?}, which is not a back end: choose portable, avx2 or avx512, or leave it unset")]
    Unknown(String),
}

/// Names the back ends in use: the fastest that the processor has, `SKEP_KERNEL` allows and a known answer confirms.
///
/// The variable is read once. If its value is unknown, this fails and all work is done by the portable back ends.
pub fn kernels() -> Result<Kernels, KernelError> {
    CAP.clone().map(|_| Kernels { keccak: chosen().keccak.name(), field: chosen().field.name() })
}

/// The widest vectors that may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cap {
    Portable,
    Avx2,
    Avx512,
}

impl Cap {
    fn parse(value: &OsStr) -> Result<Cap, KernelError> {
        let value = value.to_string_lossy();
        match &*value.to_ascii_lowercase() {
            "portable" => Ok(Cap::Portable),
            "avx2" => Ok(Cap::Avx2),
            "avx512" | "" => Ok(Cap::Avx512),
            _ => Err(KernelError::Unknown(value.chars().take(40).collect())),
        }
    }
}

/// A vector back end, which is `None` on a processor without its instructions.
pub(super) type Candidate<T> = (Cap, Option<Box<T>>);

pub(super) struct Chosen {
    pub keccak: Box<dyn Keccak>,
    pub field: Box<dyn Field>,
}

static CAP: LazyLock<Result<Cap, KernelError>> =
    LazyLock::new(|| Cap::parse(&std::env::var_os(VARIABLE).unwrap_or_default()));

pub(super) fn chosen() -> &'static Chosen {
    static CHOSEN: LazyLock<Chosen> = LazyLock::new(|| {
        let cap = CAP.clone().unwrap_or(Cap::Portable);
        Chosen {
            keccak: first_trusted(keccak::candidates(), cap, keccak::is_sound).unwrap_or(Box::new(keccak::Portable)),
            field: first_trusted(field::candidates(), cap, field::is_sound).unwrap_or(Box::new(field::Portable)),
        }
    });
    &CHOSEN
}

fn first_trusted<T: ?Sized>(candidates: Vec<Candidate<T>>, cap: Cap, is_sound: fn(&T) -> bool) -> Option<Box<T>> {
    let allowed = candidates.into_iter().filter(|(needs, _)| *needs <= cap);
    allowed.filter_map(|(_, backend)| backend).find(|backend| is_sound(backend))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_variable() {
        let parse = |text: &str| Cap::parse(text.as_ref());
        assert_eq!(
            ["portable", "AVX2", "avx512", ""].map(parse),
            [Cap::Portable, Cap::Avx2, Cap::Avx512, Cap::Avx512].map(Ok)
        );
        assert_eq!(
            parse("sse\n").unwrap_err().to_string(),
            r#"SKEP_KERNEL is "sse\n", which is not a back end: choose portable, avx2 or avx512, or leave it unset"#
        );
    }

    #[test]
    fn passes_over_back_ends_that_are_capped_absent_or_wrong() {
        let choose = |cap| {
            let offers = [
                (Cap::Avx512, None),
                (Cap::Avx512, Some("wide")),
                (Cap::Avx2, Some("wrong")),
                (Cap::Avx2, Some("narrow")),
            ];
            let candidates = offers.map(|(needs, name)| (needs, name.map(Box::new))).into();
            first_trusted(candidates, cap, |name| *name != "wrong").map(|name| *name)
        };
        assert_eq!([Cap::Avx512, Cap::Avx2, Cap::Portable].map(choose), [Some("wide"), Some("narrow"), None]);
    }
}
