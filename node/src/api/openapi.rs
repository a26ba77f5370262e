//! Holds `docs/openapi.json` to the router.
