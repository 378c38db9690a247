//! Signs of life from long commands. They go to standard error, and only if that is a terminal.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::time::sleep;

/// A step that is quicker than this shows nothing.
const MOMENT: Duration = Duration::from_secs(1);
const FRAME: Duration = Duration::from_millis(100);

/// `amount` is a template of indicatif's. The bar is cleared when it is dropped.
pub fn bar(verb: &str, amount: &str, length: Option<u64>) -> ProgressBar {
    let (bar, template) = match length {
        Some(length) => (ProgressBar::new(length), format!("{verb} {{wide_bar}} {amount}, {{eta}} left")),
        None => (ProgressBar::no_length(), format!("{verb} {{spinner}} {amount}")),
    };
    let style = ProgressStyle::with_template(&template).expect("the commands' templates are valid");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// For a command that prints as it goes. It shows only while that goes to a file, and so not to the screen.
pub fn beside_output(verb: &str, amount: &str, length: Option<u64>) -> ProgressBar {
    let output = io::stdout().as_fd().try_clone_to_owned().and_then(|output| File::from(output).metadata());
    if output.is_ok_and(|output| output.is_file()) {
        bar(verb, amount, length)
    } else {
        ProgressBar::hidden()
    }
}

/// Shows a spinner while a step takes long.
pub async fn waiting<T>(what: &str, step: impl Future<Output = T>) -> T {
    let spin = async {
        sleep(MOMENT).await;
        let spinner = bar(what, "{elapsed}", None).with_elapsed(MOMENT);
        loop {
            spinner.tick();
            sleep(FRAME).await;
        }
    };
    tokio::select! {
        done = step => done,
        never = spin => never,
    }
}
