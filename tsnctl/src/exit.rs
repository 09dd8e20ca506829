//! How a command ends.

use serde_json::json;
use tsn_profiles::{InputError, ValueError};
use tsnd::api::{Error, ErrorKind};

use crate::render::{Output, complain};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    BadInput = 2,
    Refused = 3,
}

impl Exit {
    pub(crate) fn done_if(good: bool) -> Self {
        if good { Self::Done } else { Self::Failed }
    }
}

#[derive(Debug)]
pub(crate) enum Failure {
    Input(InputError),
    Other(Error),
}

pub(crate) type Result<T = Exit> = std::result::Result<T, Failure>;

impl Failure {
    pub(crate) fn usage(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self::Other(Error::new(ErrorKind::Invalid, message, help))
    }

    pub(crate) fn at_run_time(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self::Other(Error::new(ErrorKind::Failed, message, help))
    }

    /// People always get the text, on standard error. With `--json`, programs get it too.
    pub(crate) fn report(self, output: Output) -> Exit {
        let (text, error, exit) = match self {
            Self::Input(input) => {
                let (message, help) =
                    input.problems.first().map(|first| (&first.message, &first.help)).unzip();
                let error = json!({"kind": ErrorKind::Invalid, "message": message, "help": help, "problems": input.problems});
                (input.to_string(), error, Exit::BadInput)
            }
            Self::Other(error) => (
                error.report(),
                json!(error),
                if error.kind == ErrorKind::Invalid { Exit::BadInput } else { Exit::Failed },
            ),
        };
        complain(&text);
        let _ = output.show(&json!({"error": error}), String::new);
        exit
    }
}

impl From<ValueError> for Failure {
    fn from(error: ValueError) -> Self {
        Self::usage(error.cause(), error.help())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}
