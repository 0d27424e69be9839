//! Helpers for the guest suites.
