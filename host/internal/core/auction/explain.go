package auction

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const maxReasons = 8

// explain says which constraint excluded how many workers.
func (b *Book) explain(need Need, chosen int, taken map[heldLease]bool) string {
	noun, advice := "worker", "Add workers, or lower workers.min"
	if need.Role.Auxiliary() {
		noun, advice = string(need.Role), need.Advice
	} else if need.Min+need.Have == 1 {
		advice = "Add a worker that fits, or change [workers]"
	}
	if need.Min != 1 {
		noun += "s"
	}
	if need.Have > 0 {
		noun = "more " + noun
	}
	if len(b.workers) == 0 {
		return fmt.Sprintf("it needs %d %s, and no worker answered\nStart one with: hypha host --roles worker --peer ADDRESS", need.Min, noun)
	}

	counts, acceptable := map[string]int{}, 0
	for _, worker := range b.workers {
		if _, objection := b.offer(need, worker, taken); objection != "" {
			counts[objection]++
		} else if acceptable++; acceptable > chosen {
			counts["was passed over by the strategy"]++
		}
	}
	var text strings.Builder
	fmt.Fprintf(&text, "it needs %d %s, and %d of %d made an acceptable offer\n", need.Min, noun, acceptable, len(b.workers))
	reasons := slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(counts[b]-counts[a], cmp.Compare(a, b))
	})
	for _, reason := range reasons[:min(len(reasons), maxReasons)] {
		fmt.Fprintf(&text, "  %d %s\n", counts[reason], conjugate(reason, counts[reason]))
	}
	if len(reasons) > maxReasons {
		fmt.Fprintf(&text, "  and others, for %d more reasons\n", len(reasons)-maxReasons)
	}
	return fmt.Sprintf("%s%s in %s.", &text, advice, b.file)
}

var plurals = map[string]string{
	"has": "have", "is": "are", "was": "were", "does": "do", "asks": "ask", "lacks": "lack",
	"declines:": "decline:", "already has": "already have", "has had its": "have had their",
}

// conjugate makes a reason about one worker fit n of them.
func conjugate(reason string, n int) string {
	words := strings.Split(reason, " ")
	for k := min(3, len(words)); k > 0 && n > 1; k-- {
		if plural, ok := plurals[strings.Join(words[:k], " ")]; ok {
			return strings.Join(append([]string{plural}, words[k:]...), " ")
		}
	}
	return strings.Join(words, " ")
}
