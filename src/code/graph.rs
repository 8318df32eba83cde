use std::cmp::Reverse;

use super::{MAX_PATHS, PathSet};

/// Which pairs of packets have the inner products that the sender stated.
///
/// A packet with the right norm has a self-loop. Honest packets always form a clique.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyndromeGraph {
    neighbours: [PathSet; MAX_PATHS],
    quorum: usize,
}

impl SyndromeGraph {
    /// Joins each pair `i ≤ j` of `present` for which `fits` holds. `quorum` of the packets are honest.
    pub(crate) fn build(
        present: PathSet,
        quorum: usize,
        mut fits: impl FnMut(usize, usize) -> bool,
    ) -> Self {
        let mut neighbours = [PathSet::default(); MAX_PATHS];
        for i in present.iter() {
            for j in present.iter().filter(|&j| i <= j && fits(i, j)) {
                neighbours[i].insert(j);
                neighbours[j].insert(i);
            }
        }
        Self { neighbours, quorum }
    }

    /// Whether two packets are joined. `has_edge(i, i)` asks for the self-loop.
    pub fn has_edge(&self, i: usize, j: usize) -> bool {
        self.neighbours.get(i).is_some_and(|set| set.contains(j))
    }

    /// V\*: the packets that are in some clique, and joined to every packet that is in one.
    /// With at most T faulty paths, they are all as the sender made them.
    pub fn certified(&self) -> PathSet {
        let in_a_clique = self.cliques().into_iter().fold(PathSet::default(), |all, c| all | c);
        in_a_clique.iter().filter(|&i| in_a_clique.is_subset(self.neighbours[i])).collect()
    }

    /// Every set of at least a quorum of looped and mutually joined packets, the largest first.
    pub(crate) fn cliques(&self) -> Vec<PathSet> {
        let looped = (0..MAX_PATHS).filter(|&i| self.has_edge(i, i)).collect();
        let mut found = Vec::new();
        self.grow(PathSet::default(), looped, &mut found);
        found.sort_by_key(|clique| Reverse(clique.len()));
        found
    }

    fn grow(&self, clique: PathSet, mut choices: PathSet, found: &mut Vec<PathSet>) {
        if clique.len() + choices.len() < self.quorum {
            return;
        }
        if clique.len() >= self.quorum {
            found.push(clique);
        }
        for next in choices.iter() {
            choices.remove(next);
            let mut larger = clique;
            larger.insert(next);
            self.grow(larger, choices & self.neighbours[next], found);
        }
    }
}
