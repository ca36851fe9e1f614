package prepare

import (
	"path"
	"regexp"
	"slices"
	"strings"
)

// A split is the part of the dataset that a row goes to.
type split int

const (
	train split = iota
	test
	splits // how many are stored

	// What else a name can say.
	validation
	unmarked
)

var splitOfWord = map[string]split{
	"train": train, "training": train,
	"test": test, "testing": test, "t10k": test,
	"val": validation, "valid": validation, "validation": validation, "dev": validation,
}

// splitSuffix is what people run together with a split's name.
var splitSuffix = regexp.MustCompile(`(set|data|dataset|images|labels|x|y)?\d*$`)

// splitOf goes by the first of the words that names a split.
func splitOf(words ...string) split {
	for _, w := range words {
		w = w[:splitSuffix.FindStringIndex(w)[0]]
		if s, ok := splitOfWord[w]; ok {
			return s
		}
	}
	return unmarked
}

// assignSplits keeps the items that belong to a stored split, training ones
// first. The split that about points to is at first what the name says.
func assignSplits[T any](p *preparation, items []T, about func(*T) (name string, s *split)) []T {
	seen := map[split]bool{}
	for i := range items {
		_, s := about(&items[i])
		seen[*s] = true
	}
	becomes := map[split]split{train: train, test: test}
	if !seen[test] {
		becomes[validation] = test
	}
	if !seen[train] {
		becomes[unmarked] = train
	}
	if !seen[train] && !seen[unmarked] {
		becomes = map[split]split{test: train, validation: train}
	}
	var kept [splits][]T
	var left []string
	for i := range items {
		name, s := about(&items[i])
		if to, ok := becomes[*s]; ok {
			*s = to
			kept[to] = append(kept[to], items[i])
		} else {
			left = append(left, name)
		}
	}
	if len(left) > 0 {
		p.notef("left out %s, as part of neither the training nor the test split", list(left))
	}
	return slices.Concat(kept[train], kept[test])
}

func (p *preparation) splitFiles(format string, files []file) []file {
	for i, f := range files {
		switch format {
		case formatImages:
			files[i].split = splitOf(words(path.Dir(f.name))...)
		case formatText: // "how-to-train.md" is a title, not a split
			files[i].split = splitOf(strings.FieldsFunc(strings.ToLower(f.name), func(c rune) bool { return c == '/' || c == '.' })...)
		default:
			files[i].split = splitOf(words(f.name)...)
		}
	}
	// A class or a page may be called "train" or "test". Only a pair are splits.
	has := func(s split) bool { return slices.ContainsFunc(files, func(f file) bool { return f.split == s }) }
	if paired := has(train) && (has(test) || has(validation)); !paired && (format == formatImages || format == formatText) ||
		format == formatText && has(unmarked) {
		for i := range files {
			files[i].split = train
		}
	}
	return assignSplits(p, files, func(f *file) (string, *split) { return f.name, &f.split })
}
