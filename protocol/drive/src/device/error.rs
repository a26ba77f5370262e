//! Why pairing or unpairing failed.

use skep_host::channel::CallError;
use skep_host::world::StoreError;
use skep_proto::device::Stop;

use super::MOST_DEVICES;

/// Why a device was not paired or unpaired.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DeviceError {
    /// No device has the name.
    #[error(
        "no device named {0:?} is known here; see `skep device list`, and start both nodes with --lan or pair by address"
    )]
    Unknown(String),
    /// Several have it.
    #[error("several devices have that name; choose one of {}", .0.join(", "))]
    Ambiguous(Vec<String>),
    /// The other end has this device's key.
    #[error("that is this device, or a copy of its data directory; name another")]
    Itself,
    /// No link came about.
    #[error("cannot reach the device ({0}); check that its node is running, and its address")]
    Unreachable(String),
    /// It took no request.
    #[error("cannot ask the device to pair: {0}")]
    TurnedAway(String),
    /// No request came.
    #[error("no device asked to pair; run `skep device pair` again, and on the other device with this one's name")]
    NobodyAsked,
    /// The request lapsed.
    #[error("nobody ran `skep device pair` on the other device in time; nothing was paired")]
    NotTaken,
    /// The two share no version.
    #[error("the two devices have no protocol version in common; run the same release of skep on both")]
    NoCommonVersion,
    /// The answer here was no.
    #[error("refused on this device; nothing was paired")]
    RefusedHere,
    /// The answer there was no.
    #[error("refused on the other device; nothing was paired")]
    RefusedThere,
    /// A yes was missing.
    #[error("both devices must say yes within 30 s; nothing was paired")]
    TimedOut,
    /// The link ended before both had said yes.
    #[error("the connection to the other device was lost; nothing was paired")]
    Lost,
    /// The link ended after both had said yes, before the last word.
    #[error("both said yes, but then the connection was lost; `skep device list` shows whether the two are paired")]
    Unconfirmed,
    /// The other end did not keep to the exchange.
    #[error("the other device broke the rules of pairing, and may be an impostor; nothing was paired")]
    Garbled,
    /// The two sets are too large together.
    #[error("at most {MOST_DEVICES} devices can be paired; unpair one first")]
    TooMany,
    /// The change is in force, but not yet on disk.
    #[error("the change is in force, but a restart would undo it until it can be saved: {0}")]
    Unsaved(#[from] StoreError),
}

impl DeviceError {
    /// What to tell the other device.
    pub(super) fn as_stop(&self) -> Stop {
        match self {
            DeviceError::TimedOut => Stop::TimedOut,
            DeviceError::NotTaken => Stop::NotTaken,
            DeviceError::TooMany => Stop::TooMany,
            DeviceError::NoCommonVersion => Stop::NoCommonVersion,
            _ => Stop::Refused,
        }
    }
}

impl From<Stop> for DeviceError {
    fn from(stop: Stop) -> DeviceError {
        match stop {
            Stop::Refused => DeviceError::RefusedThere,
            Stop::TimedOut => DeviceError::TimedOut,
            Stop::NotTaken => DeviceError::NotTaken,
            Stop::TooMany => DeviceError::TooMany,
            Stop::NoCommonVersion => DeviceError::NoCommonVersion,
        }
    }
}

impl From<CallError> for DeviceError {
    fn from(error: CallError) -> DeviceError {
        match error {
            CallError::Lost | CallError::TimedOut | CallError::Stalled => DeviceError::Lost,
            CallError::Refused(_, cause) => DeviceError::TurnedAway(cause),
            CallError::Garbled => DeviceError::Garbled,
        }
    }
}
