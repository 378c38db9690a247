//! A lasting fault gets one line when it begins and one when it ends, not one for each retry.

#[derive(Debug, Default)]
pub struct Fault {
    lasting: bool,
}

impl Fault {
    /// Notes a failure, and returns whether it is news.
    pub fn begins(&mut self) -> bool {
        !std::mem::replace(&mut self.lasting, true)
    }

    /// Notes a success, and returns whether it is news.
    pub fn ends(&mut self) -> bool {
        std::mem::take(&mut self.lasting)
    }
}
