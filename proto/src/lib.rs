//! Skep's messages: the prost types of `schema/*.proto`, and the limits on their sizes.

pub mod limits;

/// What peers say to each other.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod wire {
    include!(concat!(env!("OUT_DIR"), "/skep.wire.rs"));
}

/// What a peer writes down for its next start.
#[allow(missing_docs)]
pub mod notes {
    include!(concat!(env!("OUT_DIR"), "/skep.notes.rs"));
}

/// What the followers of a ledger say to each other and write down.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod ledger {
    include!(concat!(env!("OUT_DIR"), "/skep.ledger.rs"));
}

/// What devices say to pair and to stay linked, and what they write down.
#[allow(missing_docs)]
pub mod device {
    include!(concat!(env!("OUT_DIR"), "/skep.device.rs"));
}

/// What paired devices say to each other about the drive.
#[allow(missing_docs)]
pub mod drive {
    include!(concat!(env!("OUT_DIR"), "/skep.drive.rs"));
}

/// What members say to change their network's secret. It is no part of the API.
#[doc(hidden)]
#[allow(missing_docs)]
pub mod rekey {
    include!(concat!(env!("OUT_DIR"), "/skep.rekey.rs"));
}

/// How an uploader learns which chunks a holder has already. It is no part of the API.
#[doc(hidden)]
#[allow(missing_docs)]
pub mod offer {
    include!(concat!(env!("OUT_DIR"), "/skep.offer.rs"));
}

/// How a node finds the uploads that its own disk has forgotten. It is no part of the API.
#[doc(hidden)]
#[allow(missing_docs)]
pub mod recall {
    include!(concat!(env!("OUT_DIR"), "/skep.recall.rs"));
}

/// How members find two running nodes with one identity. It is no part of the API.
#[doc(hidden)]
#[allow(missing_docs)]
pub mod twins {
    include!(concat!(env!("OUT_DIR"), "/skep.twins.rs"));
}

impl wire::request::Body {
    /// How many more times the request may be passed on. It is 0 for one that its receiver answers itself.
    #[doc(hidden)]
    pub fn hops_left(&self) -> u32 {
        match self {
            Self::Get(get) => get.hops_left,
            Self::Push(push) => push.hops_left,
            Self::Commit(commit) => commit.hops_left,
            Self::Locate(locate) => locate.hops_left,
            Self::Describe(describe) => describe.hops_left,
            Self::Ledger(ledger::Ask { body: Some(ledger::ask::Body::Search(search)), .. }) => search.hops_left,
            _ => 0,
        }
    }
}
