//! A panic ends the process. A member that went on might hold a half-applied change, and its peers refill
//! one that restarts. An operator's task would stay dead behind healthy probes.

use std::backtrace::{Backtrace, BacktraceStatus};

/// The release profile does this too, but a crate that is installed from its package is built without it.
pub fn make_fatal() {
    // The standard hook would wait for ever on a full pipe.
    std::panic::set_hook(Box::new(|panic| {
        let (thread, backtrace) = (std::thread::current(), Backtrace::capture());
        let mut report = format!("thread '{}' {panic}", thread.name().unwrap_or("unnamed"));
        if backtrace.status() == BacktraceStatus::Captured {
            report += &format!("\n{backtrace}");
        }
        crate::stderr::last_words(&report);
        std::process::abort();
    }));
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    const IN_CHILD: &str = "PANICKING_CHILD";

    #[test]
    fn a_panic_on_any_thread_is_reported_and_ends_the_process() {
        if std::env::var_os(IN_CHILD).is_some() {
            super::make_fatal();
            let _ = std::thread::spawn(|| panic!("on purpose")).join();
            return;
        }
        // Its own folder takes the core dump, if the system writes one.
        let folder = tempfile::tempdir().unwrap();
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["panics::", "--nocapture"]).env(IN_CHILD, "1").current_dir(&folder);
        let ended = child.output().unwrap();
        assert_eq!(ended.status.signal(), Some(rustix::process::Signal::ABORT.as_raw()));
        assert!(String::from_utf8_lossy(&ended.stderr).contains("on purpose"));
    }
}
