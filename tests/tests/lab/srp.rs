//! Stream reservation: MSRP and MVRP.
