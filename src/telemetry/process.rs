//! The standard `process_*` figures. They are left out where there is no `/proc`.

use std::fs;

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;

use super::gauge;

pub fn register(registry: &mut Registry) -> Option<()> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    // proc(5) counts fields from 1, and the second is a name in brackets that may hold spaces.
    let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let field = |number: usize| fields.get(number - 3)?.parse::<f64>().ok();
    let cpu = (field(14)? + field(15)?) / rustix::param::clock_ticks_per_second() as f64;
    registry.register("process_cpu_seconds", "User and system CPU time", ConstCounter::new(cpu));
    gauge(registry, "process_threads", "Threads", field(20)?);
    gauge(
        registry,
        "process_resident_memory_bytes",
        "Resident memory",
        field(24)? * rustix::param::page_size() as f64,
    );
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current?;
    gauge(registry, "process_max_fds", "Limit on open file descriptors", limit as f64);
    gauge(
        registry,
        "process_open_fds",
        "Open file descriptors",
        fs::read_dir("/proc/self/fd").ok()?.count() as f64,
    );
    Some(())
}
