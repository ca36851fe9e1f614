package prepare

import (
	"regexp"
	"slices"
	"strings"
	"unicode"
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

func (s split) String() string {
	return map[split]string{train: "training", test: "test", validation: "validation"}[s]
}

// words splits a name such as "X_train.npy" into lower-case words.
func words(name string) []string {
	return strings.FieldsFunc(strings.ToLower(name), func(c rune) bool { return !unicode.IsLetter(c) && !unicode.IsDigit(c) })
}

var wordEnd = regexp.MustCompile(`(\p{Ll})(\p{Lu})|(\p{Lu})(\p{Lu}\p{Ll})`)

// wordsByCase also parts words that only capitals set off, as in "ECGTrain".
func wordsByCase(name string) []string { return words(wordEnd.ReplaceAllString(name, "$1$3 $2$4")) }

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

// markTables finds the splits among tables. A plain word is enough, and a name
// such as IrisTest or eval counts beside a training file that is otherwise alike.
func markTables(files []file) {
	maybe, rests, seen := make([]split, len(files)), make([]string, len(files)), map[split]map[string]bool{train: {}, test: {}, validation: {}, unmarked: {}}
	for i, f := range files {
		maybe[i], rests[i] = folderSplit(withoutCompression(f.name))
		seen[maybe[i]][rests[i]] = true
	}
	for i, f := range files {
		rest := rests[i]
		if files[i].split = splitOf(words(f.name)...); files[i].split == unmarked && seen[train][rest] && (seen[test][rest] || seen[validation][rest]) {
			files[i].split = maybe[i]
		}
	}
}

// assignFiles also says which files are tested on, since a name such as
// "blood_test.csv" may mean something else.
func (p *preparation) assignFiles(files []file) []file {
	files = assignSplits(p, files, func(f *file) (string, *split) { return f.name, &f.split })
	if i := slices.IndexFunc(files, func(f file) bool { return f.split == test }); i >= 0 {
		p.notef("took %s as the test split, by name; to train on a file, rename it", list(fileNames(files[i:])))
	}
	return files
}

// besideText are the names of files that come with a corpus and are no part of it.
var besideText = []string{"about", "authors", "changelog", "citation", "datacard", "dataset_card", "info", "merges", "metadata", "notes", "notice", "source", "sources", "vocab"}

// splitText finds the splits among files of text. A page may be called "test"
// or "how-to-train", so only a pair of names that are otherwise alike counts,
// and only if every other page is part of one.
func (p *preparation) splitText(files []file) []file {
	unwrap(files, 0)
	rests, seen := make([]string, len(files)), map[split]map[string]bool{train: {}, test: {}, validation: {}, unmarked: {}}
	for i, f := range files {
		// A whole part of the path is surer than a word in one.
		files[i].split = splitOf(strings.FieldsFunc(strings.ToLower(f.name), func(c rune) bool { return c == '/' || c == '.' })...)
		if files[i].split == unmarked {
			files[i].split, rests[i] = folderSplit(strings.TrimSuffix(withoutCompression(f.name), extension(f.name)))
		}
		files[i].inCorpus, seen[files[i].split][rests[i]] = len(files) > 1, true
	}
	var pairs, others []string
	for i, f := range files {
		if rest := rests[i]; f.split != unmarked && seen[train][rest] && (seen[test][rest] || seen[validation][rest]) {
			pairs = append(pairs, f.name)
		} else if files[i].split = unmarked; !describesData(f.name) && !slices.Contains(besideText, stem(f.name)) {
			others = append(others, f.name)
		}
	}
	if len(pairs) > 0 && len(others) > 0 {
		p.notef("all the text is trained on, though %s look like splits; if they are, move away %s", list(pairs), list(others))
	}
	for i := 0; i < len(files) && (len(pairs) == 0 || len(others) > 0); i++ {
		files[i].split = train
	}
	return p.assignFiles(files)
}
