//! What to say about a flag or a command that vpec does not have.
//!
//! clap offers the most alike name, whatever it means: `--exclude` for rsync's `--include`. Here a
//! name is offered only for a slip of the fingers, or where it is known to do the same thing.

use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Command, Error};

/// Flags of rsync and scp, and what `send` does about each. Letters on which those two disagree
/// are left out.
const ADVICE: [(&str, &str); 9] = [
    (
        "-a --archive -r --recursive -p --perms -t --times --links --sparse",
        "folders always go whole, with links, holes, permissions and times; leave the flag out",
    ),
    ("--progress", "progress is shown whenever standard error is a terminal; leave the flag out"),
    (
        "--partial --partial-dir --append --append-verify",
        "an interrupted transfer always resumes when you run it again; leave the flag out",
    ),
    (
        "--checksum",
        "files are compared by their contents unless you ask otherwise; leave the flag out",
    ),
    ("--bwlimit", "'--rate-limit' limits the speed, in bytes a second, such as 5MB"),
    ("--include --include-from --files-from", "name the files and folders that are to be sent"),
    ("-z -n -X --owner -g --group", "send has only long flags for these; its help lists them"),
    ("-H --hard-links -u --update --ignore-existing", "`vpec cp` has this flag, and send does not"),
    ("-e --rsh --port", "addresses and keys come from the file that `vpec init` writes"),
];

/// Replaces clap's tips in `error`, which came of parsing `args` with the command `vpec`.
pub(super) fn revise(error: &mut Error, mut vpec: Command, args: impl Iterator<Item = OsString>) {
    let text = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    match error.kind() {
        ErrorKind::UnknownArgument => {
            let typed = text(ContextKind::InvalidArg);
            vpec.build();
            let mut command = args
                .take_while(|word| !word.as_encoded_bytes().starts_with(typed.as_bytes()))
                .fold(&vpec, |command, word| command.find_subcommand(word).unwrap_or(command))
                .clone();
            revise_flag(error, typed.split('=').next().unwrap_or_default(), &mut command);
        }
        ErrorKind::InvalidSubcommand => {
            let typed = text(ContextKind::InvalidSubcommand);
            if let Some(ContextValue::Strings(mut names)) =
                error.remove(ContextKind::SuggestedSubcommand)
            {
                let start: String = typed.chars().take(3).collect();
                let starts_alike = |name: &str| start.len() == 3 && name.starts_with(&start);
                names.retain(|name| is_slip(&typed, name) || starts_alike(name));
                if !names.is_empty() {
                    error.insert(ContextKind::SuggestedSubcommand, ContextValue::Strings(names));
                }
            }
        }
        _ => {}
    }
}

fn revise_flag(error: &mut Error, typed: &str, command: &mut Command) {
    error.remove(ContextKind::SuggestedArg);
    // clap's usage line contains its guess too, so replace that line.
    error.insert(ContextKind::Usage, ContextValue::StyledStr(command.render_usage()));
    let advice = ADVICE.iter().find(|(flags, _)| flags.split(' ').any(|flag| flag == typed));
    let meant = command
        .get_arguments()
        .filter_map(|flag| flag.get_long())
        .find(|name| typed.strip_prefix("--").is_some_and(|typed| is_slip(typed, name)));
    let mut tips = match error.remove(ContextKind::Suggested) {
        Some(ContextValue::StyledStrs(tips)) => tips,
        _ => Vec::new(),
    };
    // Keep only clap's tips about the very word that was typed, since those are no guesses.
    tips.retain(|tip| tip.to_string().contains(&format!("{typed}'")));
    match (advice.filter(|_| command.get_name() == "send"), meant) {
        (Some((_, advice)), _) => tips = vec![(*advice).into()],
        (None, Some(name)) => tips = vec![format!("a similar argument exists: '--{name}'").into()],
        // A letter among others is no file's name.
        (None, None) if !typed.starts_with("--") && command.get_name() == "cp" => tips.clear(),
        (None, None) => {}
    }
    if !tips.is_empty() {
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(tips));
    }
}

/// Whether `typed` is `name` with one slip. Among short words one letter more, or another letter,
/// often makes a word of its own: `purge` and `pure`, or `mode` and `node`.
fn is_slip(typed: &str, name: &str) -> bool {
    let typed = typed.to_lowercase().replace('_', "-");
    let has_no_new_letter = typed.chars().all(|letter| name.contains(letter));
    let is_long = name.len() > 5 && typed.get(..1) == name.get(..1);
    strsim::damerau_levenshtein(&typed, name) <= 1 && (has_no_new_letter || is_long)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::Cli;

    /// The flags of rsync 3.2.
    const FOREIGN: &str = "\
        acls address append append-verify archive atimes backup backup-dir block-size blocking-io \
        bwlimit checksum checksum-choice checksum-seed chmod chown compare-dest compress \
        compress-choice compress-level contimeout copy-as copy-dest copy-devices copy-dirlinks \
        copy-links copy-unsafe-links crtimes cvs-exclude daemon debug del delay-updates delete \
        delete-after delete-before delete-delay delete-during delete-excluded delete-missing-args \
        devices dirs dry-run early-input exclude exclude-from executability existing fake-super \
        files-from filter force from0 fsync fuzzy group groupmap hard-links human-readable iconv \
        ignore-errors ignore-existing ignore-missing-args ignore-times include include-from info \
        inplace ipv4 ipv6 itemize-changes keep-dirlinks link-dest links list-only log-file \
        log-file-format max-alloc max-delete max-size min-size mkpath modify-window munge-links \
        no-detach no-group no-implied-dirs no-links no-motd no-owner no-p no-perms no-r \
        no-recursive no-relative no-t no-times no-whole-file numeric-ids old-args old-dirs \
        omit-dir-times omit-link-times one-file-system only-write-batch open-noatime out-format \
        outbuf owner partial partial-dir password-file perms port preallocate progress protocol \
        prune-empty-dirs read-batch recursive relative remote-option remove-sent-files \
        remove-source-files rsh rsync-path safe-links secluded-args sender server size-only \
        skip-compress sockopts sparse specials stats stderr stop-after stop-at suffix super \
        temp-dir timeout times trust-sender update usermap whole-file write-batch write-devices \
        xattrs";

    /// The one-letter flags of rsync and of scp.
    const LETTERS: &str = "0346abdefgiklmnoprstuxyzABCDEFHIJKLMNOPRSTUWX";

    /// What is printed for these arguments, if one of them is unknown.
    fn complaint(vpec: &mut Command, words: &str) -> Option<String> {
        let args = || words.split_whitespace().map(OsString::from);
        let mut error = vpec.try_get_matches_from_mut(args()).err()?;
        let kinds = [ErrorKind::UnknownArgument, ErrorKind::InvalidSubcommand];
        kinds.contains(&error.kind()).then(|| {
            revise(&mut error, vpec.clone(), args().skip(1));
            error.render().to_string()
        })
    }

    fn command_lines(line: String, command: &Command) -> Vec<String> {
        let below = |sub: &Command| command_lines(format!("{line} {}", sub.get_name()), sub);
        command.get_subcommands().flat_map(below).chain([line.clone()]).collect()
    }

    #[test]
    fn no_flag_of_rsync_or_scp_is_taken_for_another() {
        let mut vpec = Cli::command();
        let long = FOREIGN.split(' ').map(|name| format!("--{name}"));
        let flags: Vec<_> =
            long.chain(LETTERS.chars().map(|letter| format!("-{letter}"))).collect();
        let mut offers = Vec::new();
        for line in command_lines("vpec".to_owned(), &Cli::command()) {
            for flag in &flags {
                let text = complaint(&mut vpec, &format!("{line} {flag}")).unwrap_or_default();
                let tips = text.lines().filter(|line| line.contains("tip:"));
                let words = tips.flat_map(|tip| tip.split([' ', '\'']));
                let others = words.filter(|word| word.starts_with('-') && word != flag);
                offers.extend(
                    others.filter(|word| *word != "--").map(|word| format!("{flag} {word}")),
                );
            }
        }
        assert_eq!(offers, ["--bwlimit --rate-limit"]);
    }

    #[test]
    fn cp_knows_every_flag_of_rsyncs() {
        let mut vpec = Cli::command();
        let is_unknown =
            |name: &&str| complaint(&mut vpec, &format!("vpec cp --{name} 1 a b")).is_some();
        assert_eq!(Vec::from_iter(FOREIGN.split_whitespace().filter(is_unknown)), [""; 0]);
    }

    #[test]
    fn slips_are_mended_and_other_words_are_not() {
        let mut vpec = Cli::command();
        for (words, wanted, unwanted) in [
            ("send --exclde x", "exists: '--exclude'", "as a value"),
            ("send --rate_limit=1", "exists: '--rate-limit'", "as a value"),
            ("store scrub --mned", "exists: '--mend'", "as a value"),
            ("send --progress", "progress is shown", "--pure"),
            ("send --include x", "name the files", "--exclude"),
            ("send -avz x", "folders always go whole", "as a value"),
            ("send --purge", "Usage: vpec send", "--pure"),
            ("--progress send", "unexpected", "--pure"),
            ("--pure send", "'send --pure' exists", "similar"),
            ("recv", "'receive'", "'relay'"),
            ("cp -avY a b", "'-Y'", "as a value"),
            ("rsync", "unrecognized", "tip"),
        ] {
            let text = complaint(&mut vpec, &format!("vpec {words}")).unwrap();
            assert!(text.contains(wanted) && !text.contains(unwanted), "{words}: {text}");
        }
    }
}
