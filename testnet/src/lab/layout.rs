//! Which node is in which site, and the addresses that follow.
//!
//! Public addresses are from 198.18.0.0/15, which is set aside for benchmarks.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::{LabError, Nat, Site, SiteGroup};

// All namespaces share one table of neighbours, which holds 1,024 by default. A node with a site of its own takes four
// entries, and the nodes of one site take one for each ordered pair.
const MAX_NODES: usize = 200;
const MAX_NODES_IN_SITE: usize = 24;

pub(super) const INTERNET_GATEWAY: Ipv4Addr = Ipv4Addr::new(198, 19, 255, 254);

/// The sites of a lab, and the place of each node. Both are numbered from 0.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Layout {
    sites: Vec<Site>,
    /// By node.
    places: Vec<usize>,
}

#[derive(Deserialize)]
struct Unchecked {
    sites: Vec<Site>,
    places: Vec<usize>,
}

impl TryFrom<Unchecked> for Layout {
    type Error = LabError;

    fn try_from(given: Unchecked) -> Result<Layout, LabError> {
        let mut layout = Layout::default();
        given.sites.into_iter().try_for_each(|site| layout.add_site(site).map(drop))?;
        given.places.into_iter().try_for_each(|site| layout.add_node(site))?;
        Ok(layout)
    }
}

impl Layout {
    /// Numbers the sites, and their nodes, in the order given.
    pub fn new(groups: &[SiteGroup]) -> Result<Layout, LabError> {
        let mut layout = Layout::default();
        for group in groups {
            for _ in 0..group.count {
                let site = layout.add_site(group.site)?;
                (0..group.nodes).try_for_each(|_| layout.add_node(site))?;
            }
        }
        Ok(layout)
    }

    /// Every site.
    pub fn sites(&self) -> &[Site] {
        &self.sites
    }

    /// The site of each node.
    pub fn places(&self) -> &[usize] {
        &self.places
    }

    pub(crate) fn site_mut(&mut self, site: usize) -> Result<&mut Site, LabError> {
        let count = self.sites.len();
        let missing =
            || LabError::Invalid(format!("this lab has no site {site}: its {count} sites are numbered from 0"));
        self.sites.get_mut(site).ok_or_else(missing)
    }

    pub(crate) fn add_site(&mut self, site: Site) -> Result<usize, LabError> {
        if self.sites.len() == MAX_NODES {
            return Err(too_large());
        }
        self.sites.push(site);
        Ok(self.sites.len() - 1)
    }

    pub(crate) fn add_node(&mut self, site: usize) -> Result<(), LabError> {
        self.site_mut(site)?;
        if self.places.len() == MAX_NODES || self.nodes_in(site).count() == MAX_NODES_IN_SITE {
            return Err(too_large());
        }
        self.places.push(site);
        Ok(())
    }

    /// Adds a node in a site of its own, which is like the last one.
    pub(crate) fn add_like_last(&mut self) -> Result<(), LabError> {
        let site = self.add_site(self.sites.last().copied().unwrap_or_default())?;
        self.add_node(site)
    }

    /// Whether the two differ in their links at most.
    pub(crate) fn has_shape_of(&self, other: &Layout) -> bool {
        self.places == other.places
            && self.sites.iter().map(|site| site.nat).eq(other.sites.iter().map(|site| site.nat))
    }

    pub(crate) fn nodes_in(&self, site: usize) -> impl Iterator<Item = usize> {
        (0..self.places.len()).filter(move |node| self.places[*node] == site)
    }

    pub(crate) fn is_behind_nat(&self, node: usize) -> bool {
        self.places.get(node).is_some_and(|site| self.sites[*site].nat != Nat::None)
    }

    /// The address on a node's interface.
    pub fn node_address(&self, node: usize) -> Option<Ipv4Addr> {
        let site = *self.places.get(node)?;
        let rank = self.nodes_in(site).position(|other| other == node)?;
        Some(lan_address(site, self.sites[site].nat, 2 + rank as u8))
    }

    /// The outer address of a site's router, which the nodes behind a NAT appear to have.
    pub fn router_address(site: usize) -> Ipv4Addr {
        Ipv4Addr::new(198, 19, site as u8, 1)
    }
}

/// Host 1 is the router. Every home has the same network, as real ones do.
pub(super) fn lan_address(site: usize, nat: Nat, host: u8) -> Ipv4Addr {
    match nat {
        Nat::None => Ipv4Addr::new(198, 18, site as u8, host),
        Nat::Cone | Nat::Symmetric => Ipv4Addr::new(192, 168, 1, host),
    }
}

fn too_large() -> LabError {
    LabError::Invalid(format!("a lab has at most {MAX_NODES} nodes, and a site at most {MAX_NODES_IN_SITE}"))
}
