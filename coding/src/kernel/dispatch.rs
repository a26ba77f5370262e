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
    WIDEST.clone().map(|_| Kernels { keccak: chosen().keccak.name(), field: chosen().field.name() })
}

/// The vectors that a back end uses, narrowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Width {
    Portable,
    Avx2,
    Avx512,
}

impl Width {
    fn parse(value: &OsStr) -> Result<Width, KernelError> {
        let value = value.to_string_lossy();
        match &*value.to_ascii_lowercase() {
            "portable" => Ok(Width::Portable),
            "avx2" => Ok(Width::Avx2),
            "avx512" | "" => Ok(Width::Avx512),
            _ => Err(KernelError::Unknown(value.chars().take(40).collect())),
        }
    }
}

/// The width of a vector back end, and the back end, which is `None` on a processor without its instructions.
pub(super) type Candidate<T> = (Width, Option<Box<T>>);

pub(super) struct Chosen {
    pub keccak: Box<dyn Keccak>,
    pub field: Box<dyn Field>,
}

/// What `SKEP_KERNEL` allows.
static WIDEST: LazyLock<Result<Width, KernelError>> =
    LazyLock::new(|| Width::parse(&std::env::var_os(VARIABLE).unwrap_or_default()));

pub(super) fn chosen() -> &'static Chosen {
    static CHOSEN: LazyLock<Chosen> = LazyLock::new(|| {
        let widest = WIDEST.clone().unwrap_or(Width::Portable);
        Chosen {
            keccak: first_trusted(keccak::candidates(), widest, keccak::is_sound).unwrap_or(Box::new(keccak::Portable)),
            field: first_trusted(field::candidates(), widest, field::is_sound).unwrap_or(Box::new(field::Portable)),
        }
    });
    &CHOSEN
}

fn first_trusted<T: ?Sized>(candidates: Vec<Candidate<T>>, widest: Width, is_sound: fn(&T) -> bool) -> Option<Box<T>> {
    let allowed = candidates.into_iter().filter(|(needs, _)| *needs <= widest);
    allowed.filter_map(|(_, backend)| backend).find(|backend| is_sound(backend))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_variable() {
        let parse = |text: &str| Width::parse(text.as_ref());
        assert_eq!(
            ["portable", "AVX2", "avx512", ""].map(parse),
            [Width::Portable, Width::Avx2, Width::Avx512, Width::Avx512].map(Ok)
        );
        assert_eq!(
            parse("sse\n").unwrap_err().to_string(),
            r#"SKEP_KERNEL is "sse\n", which is not a back end: choose portable, avx2 or avx512, or leave it unset"#
        );
    }

    #[test]
    fn passes_over_back_ends_that_are_too_wide_absent_or_wrong() {
        let choose = |widest| {
            let offers = [
                (Width::Avx512, None),
                (Width::Avx512, Some("wide")),
                (Width::Avx2, Some("wrong")),
                (Width::Avx2, Some("narrow")),
            ];
            let candidates = offers.map(|(needs, name)| (needs, name.map(Box::new))).into();
            first_trusted(candidates, widest, |name| *name != "wrong").map(|name| *name)
        };
        assert_eq!([Width::Avx512, Width::Avx2, Width::Portable].map(choose), [Some("wide"), Some("narrow"), None]);
    }
}
