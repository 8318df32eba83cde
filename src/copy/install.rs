//! How to put this very vpec on a host that has none, or another version.

use std::env::consts::ARCH;

use crate::text::{escape, quote, shorten};

/// Prints one line that `Survey::read` knows.
pub(super) const SURVEY_COMMAND: &str =
    r#"sh -c 'echo "vpec-host $(uname -sm) $(id -u) $(command -v vpec)"'"#;

const FOR_ALL_USERS: &str = "/usr/local/bin/vpec";
const FOR_ONE_USER: &str = "~/.local/bin/vpec";

/// The command line that runs vpec, for the far shell.
pub(crate) struct FarProgram {
    /// All before the program, such as `sudo `.
    pub prefix: String,
    /// The program, as one word for the shell.
    pub word: String,
}

/// What a host has said of itself.
pub(super) struct Survey {
    system: String,
    is_root: bool,
    pub has_vpec: bool,
}

impl Survey {
    pub fn read(printed: &[u8]) -> Option<Self> {
        let printed = String::from_utf8_lossy(printed);
        let words: Vec<_> = printed
            .lines()
            .find_map(|it| it.strip_prefix("vpec-host "))?
            .split_whitespace()
            .collect();
        let [kernel, machine, user, vpec @ ..] = &words[..] else { return None };
        Some(Self {
            system: format!("{kernel} {machine}"),
            is_root: *user == "0",
            has_vpec: !vpec.is_empty(),
        })
    }
}

impl FarProgram {
    /// `line` with `vpec` in place of a last word that is rsync, in whatever folder.
    pub fn new(line: &str, vpec: &str) -> Self {
        let line = line.trim_end();
        let (prefix, last) =
            line.split_at(line.rfind([' ', '\t', ';', '&', '|']).map_or(0, |at| at + 1));
        let word =
            if last.rsplit('/').next() == Some("rsync") { quote(vpec) } else { last.to_owned() };
        Self { prefix: prefix.to_owned(), word }
    }

    pub fn line(&self) -> String {
        format!("{}{}", self.prefix, self.word)
    }

    /// What to do, given the `ssh` command line that logs in. The command that it offers leaves in place only
    /// a program that has run there.
    pub(super) fn advice(&self, ssh: &str, survey: Option<&Survey>) -> String {
        if let Some(Survey { system, .. }) =
            survey.filter(|it| it.system != format!("Linux {ARCH}"))
        {
            let system = shorten(&escape(system), 80);
            return format!(
                "this one is for Linux {ARCH}, and that host has {system}, so install a build for that"
            );
        }
        let Ok(own) = std::env::current_exe() else {
            return "install this version there".to_owned();
        };
        let needs_sudo = self.prefix.split_whitespace().any(|word| word == "sudo");
        // A program of another name may be the user's own wrapper.
        if !self
            .word
            .trim_end_matches('\'')
            .rsplit('/')
            .next()
            .is_some_and(|it| it.starts_with("vpec"))
        {
            return format!("install this version where {} looks for vpec", escape(&self.word));
        }
        let target = match survey {
            _ if self.word.contains('/') => &self.word,
            _ if needs_sudo => FOR_ALL_USERS,
            Some(Survey { is_root: true, .. }) => FOR_ALL_USERS,
            _ => FOR_ONE_USER,
        };
        let script = format!(
            "mkdir -p \"$(dirname {target})\" && cat >{target}.new && chmod 755 {target}.new && {target}.new --version \
             && mv {target}.new {target}"
        );
        let script = if needs_sudo { format!("sudo sh -c {}", quote(&script)) } else { script };
        let flag = match target == FOR_ONE_USER && self.word != target {
            true => format!(", for use with --remote-vpec '{target}'"),
            false => String::new(),
        };
        format!(
            "to put this one there{flag}, run: {ssh} {} <{}",
            quote(&script),
            quote(&own.to_string_lossy())
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_last_word_that_is_rsync_gives_way_to_vpec() {
        for (line, expected) in [
            ("sudo /usr/bin/rsync ", "sudo 'my vpec'"),
            ("mkdir -p rsync&&rsync", "mkdir -p rsync&&'my vpec'"),
            ("nice vpec", "nice vpec"),
            ("/opt/vpec-rsync", "/opt/vpec-rsync"),
        ] {
            assert_eq!(FarProgram::new(line, "my vpec").line(), expected);
        }
    }

    #[test]
    fn no_command_is_offered_for_another_kind_of_host() {
        let advice = |printed: &str| {
            FarProgram::new("rsync", "vpec")
                .advice("ssh far", Survey::read(printed.as_bytes()).as_ref())
        };
        assert!(
            advice("hello\nvpec-host Darwin arm64 501 \n")
                .ends_with("Darwin arm64, so install a build for that")
        );
        assert!(
            advice(&format!("vpec-host Linux {ARCH} 0 \n"))
                .contains("run: ssh far 'mkdir -p \"$(dirname /usr/local/bin/vpec)\"")
        );
        assert!(!FarProgram::new("/opt/wrap", "vpec").advice("ssh far", None).contains("run:"));
        assert!(advice("").contains("--remote-vpec '~/.local/bin/vpec'"));
    }
}
