//! Which entries a transfer leaves out. The sender asks before it lists one, and the receiver before
//! it deletes one.

mod patterns;
mod rules;
mod scope;

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use serde::{Deserialize, Serialize, Serializer};

pub(crate) use self::patterns::Glob;
use self::patterns::{PATTERNS_IN_SET, Patterns, has_wildcards};
pub(crate) use self::rules::{BadRule, Modifiers, Pattern, Rule, RuleFile};
#[cfg(feature = "cli")]
pub(crate) use self::rules::{Line, Syntax, lines};
pub(crate) use self::scope::Scope;
use crate::wire::sync::{MAX_RULE, MAX_RULE_BYTES};

/// The most bytes in all the patterns with wildcards.
const MAX_WILD_BYTES: usize = 64 << 10;

/// A transfer's rules, compiled for matching. Only the rules themselves are serialized.
#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "Vec<Rule>")]
pub(crate) struct Filter {
    pub rules: Vec<Rule>,
    ignored: Vec<Gitignore>,
    steps: Steps,
    files: Vec<RuleFile>,
}

/// Who asks whether an entry is left out.
#[derive(Clone, Copy)]
pub(crate) enum Asker {
    Sender,
    Receiver {
        /// Only the rules that are meant for the receiver protect an entry.
        deletes_excluded: bool,
        /// The entry is within a folder that is being deleted.
        is_within_stray: bool,
    },
}

struct Question<'a> {
    path: &'a Path,
    is_folder: bool,
    asker: Asker,
    scope: Option<&'a Scope>,
}

/// rsync's rules, in their order. Neighbours that are alike are matched together.
#[derive(Debug, Default)]
struct Steps(Vec<Step>);

#[derive(Debug)]
enum Step {
    Patterns {
        patterns: Patterns,
        are_includes: Vec<bool>,
        modifiers: Modifiers,
        /// Whether the patterns start at the folder whose file they are from.
        are_anchored: bool,
    },
    /// The number of a file of rules, among the filter's.
    PerFolder(usize, Modifiers),
}

impl TryFrom<Vec<Rule>> for Filter {
    type Error = BadRule;

    fn try_from(rules: Vec<Rule>) -> Result<Self, BadRule> {
        Self::new(rules)
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.rules.serialize(serializer)
    }
}

impl Filter {
    pub fn new(rules: Vec<Rule>) -> Result<Self, BadRule> {
        let (steps, mut lines, mut files) = (Steps::new(&rules, false)?, Vec::new(), Vec::new());
        for rule in &rules {
            match rule {
                Rule::Ignore(line) => lines.push(line),
                Rule::PerFolder(file) => files.push(file.clone()),
                Rule::Pattern(_) => {}
            }
        }
        let ignored = lines.chunks(PATTERNS_IN_SET).map(gitignore).collect::<Result<_, _>>()?;
        Ok(Self { rules, ignored, steps, files })
    }

    /// Whether some rule can be applied only in a [`Scope`].
    pub fn needs_scope(&self) -> bool {
        self.steps.0.iter().any(|step| match step {
            Step::Patterns { modifiers, .. } => modifiers.is_absolute,
            Step::PerFolder(..) => true,
        })
    }

    /// Whether the sender leaves `path` out, wherever its source is.
    pub fn excludes(&self, path: &Path, is_folder: bool) -> bool {
        self.leaves_out(path, is_folder, Asker::Sender)
    }

    /// The answer is no once a rule is reached that needs a scope.
    pub fn leaves_out(&self, path: &Path, is_folder: bool, asker: Asker) -> bool {
        self.answer(&Question { path, is_folder, asker, scope: None })
    }

    fn answer(&self, question: &Question<'_>) -> bool {
        // The receiver's paths start at the top of the transfer. A line of a `.gitignore` starts one step
        // below that, within the folder that was sent.
        let mut within = question.path.components();
        if let Asker::Receiver { .. } = question.asker {
            within.next();
        }
        self.ignores(within.as_path(), question.is_folder)
            || self.steps.verdict(question, None) == Some(true)
    }

    /// Whether the `.gitignore` lines leave `path` out. The last line that matches decides.
    fn ignores(&self, path: &Path, is_folder: bool) -> bool {
        let mut verdicts = self.ignored.iter().rev().map(|lines| lines.matched(path, is_folder));
        verdicts.find(|it| !it.is_none()).is_some_and(|it| it.is_ignore())
    }
}

impl Steps {
    fn new(rules: &[Rule], are_from_a_folder: bool) -> Result<Self, BadRule> {
        let lengths = || rules.iter().map(|rule| rule.text().len());
        let wild =
            rules.iter().filter(|it| matches!(it, Rule::Pattern(it) if has_wildcards(&it.text)));
        if lengths().any(|len| len > MAX_RULE)
            || lengths().sum::<usize>() > MAX_RULE_BYTES
            || wild.map(|rule| rule.text().len()).sum::<usize>() > MAX_WILD_BYTES
        {
            return Err(BadRule::TooLarge);
        }
        let is_anchored = |pattern: &Pattern| are_from_a_folder && pattern.text.starts_with(b"/");
        let are_alike = |one: &Rule, other: &Rule| match (one, other) {
            (Rule::Pattern(one), Rule::Pattern(other)) => {
                one.modifiers == other.modifiers
                    && !one.modifiers.is_negated
                    && is_anchored(one) == is_anchored(other)
            }
            _ => false,
        };
        let (mut steps, mut files) = (Vec::new(), 0..);
        for run in rules.chunk_by(are_alike) {
            match &run[0] {
                Rule::Ignore(_) => {}
                Rule::PerFolder(file) => {
                    steps.extend(files.next().map(|it| Step::PerFolder(it, file.modifiers)))
                }
                Rule::Pattern(first) => steps.push(Step::Patterns {
                    patterns: Patterns::new(run.iter().map(Rule::text))?,
                    are_includes: run
                        .iter()
                        .map(|it| matches!(it, Rule::Pattern(it) if it.is_include))
                        .collect(),
                    modifiers: first.modifiers,
                    are_anchored: is_anchored(first),
                }),
            }
        }
        Ok(Self(steps))
    }

    /// Whether the first rule that matches leaves the entry out. `base` is the folder that the rules are from.
    fn verdict(&self, question: &Question<'_>, base: Option<&Path>) -> Option<bool> {
        self.0.iter().find_map(|step| step.verdict(question, base))
    }
}

impl Step {
    fn verdict(&self, question: &Question<'_>, base: Option<&Path>) -> Option<bool> {
        let Question { path, is_folder, asker, scope } = *question;
        match (self, scope) {
            (Self::Patterns { modifiers, .. }, _) if !modifiers.apply_to(asker) => None,
            (Self::PerFolder(_, modifiers), _)
                if modifiers.sender && !modifiers.apply_to(asker) =>
            {
                None
            }
            (Self::PerFolder(..), None) => Some(false),
            (Self::Patterns { modifiers, .. }, None) if modifiers.is_absolute => Some(false),
            (Self::PerFolder(index, _), Some(scope)) => {
                let nearest = scope.layers.get(*index)?.as_deref();
                let mut layers = std::iter::successors(nearest, |layer| layer.above.as_deref());
                layers.find_map(|layer| layer.steps.verdict(question, Some(&layer.base)))
            }
            (Self::Patterns { patterns, are_includes, modifiers, are_anchored }, _) => {
                let start = if modifiers.is_absolute {
                    Some("/".as_ref())
                } else {
                    base.filter(|_| *are_anchored)
                };
                let first = match start.zip(scope) {
                    None => patterns.first_match(path, is_folder),
                    Some((start, scope)) => {
                        let from_start =
                            scope.folder.strip_prefix(start).ok()?.join(path.file_name()?);
                        patterns.first_match(&from_start, is_folder)
                    }
                };
                let first = if modifiers.is_negated { first.xor(Some(0)) } else { first };
                Some(!are_includes[first?])
            }
        }
    }
}

impl Modifiers {
    fn apply_to(self, asker: Asker) -> bool {
        match asker {
            Asker::Sender => self.sender || !self.receiver,
            Asker::Receiver { deletes_excluded, is_within_stray } => {
                (self.receiver || !self.sender && !deletes_excluded)
                    && !(self.is_perishable && is_within_stray)
            }
        }
    }
}

fn gitignore(lines: &[&String]) -> Result<Gitignore, ignore::Error> {
    let mut builder = GitignoreBuilder::new("");
    lines.iter().try_for_each(|line| builder.add_line(None, line).map(drop))?;
    builder.build()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_of_patterns_holds_across_their_sets() {
        let filter = |first: Rule, filler: fn(String) -> Rule, last: Rule| {
            let fillers = (0..3 * PATTERNS_IN_SET).map(|it| filler(format!("no*{it}")));
            Filter::new([first].into_iter().chain(fillers).chain([last]).collect()).unwrap()
        };
        let include =
            Pattern { text: "a*".into(), is_include: true, modifiers: Modifiers::default() };
        let rsync = filter(Rule::Pattern(include), Rule::exclude, Rule::exclude("*z"));
        let git = filter(Rule::Ignore("*z".into()), Rule::Ignore, Rule::Ignore("!a*".into()));
        for filter in [rsync, git] {
            let verdicts =
                ["az", "bz", "no-100", "b"].map(|it| filter.excludes(it.as_ref(), false));
            assert_eq!(verdicts, [false, true, true, false]);
        }
    }

    #[test]
    fn the_longest_plain_pattern_matches_at_the_end_of_a_deep_path() {
        let filter = Filter::new(vec![Rule::exclude("ab/cd/")]).unwrap();
        let deep = |end: &str| Path::new(&"d/".repeat(2000)).join(end);
        let verdicts = ["ab/cd", "xab/cd", "ab/cd/e"].map(|end| filter.excludes(&deep(end), true));
        assert_eq!(verdicts, [true, false, false]);
    }

    #[test]
    fn patterns_mean_what_they_do_in_rsync() {
        // A path that ends in a slash is a folder.
        for (pattern, matching, others) in [
            ("*.o", "a.o x/.o x/y.o/", "a.ox a.o/b"),
            ("/top", "top top/", "x/top"),
            ("cache/", "cache/ x/cache/", "cache xcache/"),
            ("a/*", "a/b x/a/b/", "a/ a/b/c xa/b"),
            ("a/**", "a/b a/b/c", "a/"),
            ("a/***", "a/ a/b/c", "a"),
            ("a/***/", "a/", "a"),
            ("a/b", "a/b x/a/b/", "xa/b a/b/c b"),
            ("**/a", "a x/y/a", "xa"),
            ("a**z", "az x/ab/cz", "xaz"),
            ("[!a-c]?", "dd", "ad d"),
            ("x[]-]", "x] x-", "xa"),
            ("[[:digit:]]", "7", "d"),
            (r"a\b", r"a\b", "ab"),
            (r"\*?", "*a", "ba"),
        ] {
            let filter = Filter::new(vec![Rule::exclude(pattern)]).unwrap();
            let excludes = |path: &str| {
                filter.excludes(path.trim_end_matches('/').as_ref(), path.ends_with('/'))
            };
            assert!(
                matching.split(' ').all(excludes) && !others.split(' ').any(excludes),
                "{pattern}"
            );
        }
        assert!(matches!(Filter::new(vec![Rule::exclude("a[b")]), Err(BadRule::Pattern(_))));
    }
}
