//! The protocol under virtual time, where a fault can be placed exactly and an hour costs nothing.

mod check;
mod churn;
mod coincidences;
mod deletion;
mod devices;
mod drive;
mod feeds;
mod files;
mod folders;
mod joiner;
mod ledger_scenarios;
mod ledgers;
mod light;
mod limits;
mod lying_trees;
mod offers;
mod overlay;
mod push;
mod rekey;
mod repair;
mod resume;
mod retrieval;
mod scenarios;
mod support;
mod sync;
