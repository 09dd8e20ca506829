//! The kernel's DPLL devices and their pins.
