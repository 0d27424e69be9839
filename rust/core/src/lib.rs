//! Placement logic.
