//! One group: its logs, leases, takeover and conversion.
