package prepare

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// checkLevel speaks up if the classes could as well be one level down, because
// the same names recur there.
func (p *preparation) checkLevel(training []*folder, side func(*folder) []string, depth int) error {
	parents, outer := map[string]string{}, map[string]bool{}
	recurring := map[string]bool{}
	for _, d := range training {
		if parts := side(d); len(parts) > depth+1 && !isPackaging(parts[depth+1]) {
			child := parts[depth+1]
			if parent, ok := parents[child]; ok && parent != d.class {
				recurring[child] = true
			}
			parents[child], outer[d.class] = d.class, true
		}
	}
	if len(recurring) < 2 {
		return nil
	}
	upper, lower := slices.Sorted(maps.Keys(outer)), slices.Sorted(maps.Keys(recurring))
	if slices.ContainsFunc(upper, func(name string) bool { s, rest := folderSplit(name); return s != unmarked && rest == "" }) {
		return fmt.Errorf("%s: the classes could be %s, or %s; if the former are splits, call them train and test, or name one of them as the source", p.Source, list(upper), list(lower))
	}
	p.notef("took %s as the classes, though each holds folders such as %s; if those are the classes, move them up", list(upper), list(lower))
	return nil
}

// checkUneven asks about a class that holds only folders, beside one that holds
// images, if it is called as a training split is or repeats the other classes.
func (p *preparation) checkUneven(training []*folder, side func(*folder) []string, depth int) error {
	flat, children := map[string]bool{}, map[string][]string{}
	for _, d := range training {
		if parts := side(d); len(parts) > depth+1 && !isPackaging(parts[depth+1]) {
			children[d.class] = append(children[d.class], parts[depth+1])
		} else {
			flat[d.class] = true
		}
	}
	for _, class := range slices.Sorted(maps.Keys(children)) {
		inner := slices.Compact(slices.Sorted(slices.Values(children[class])))
		if flat[class] || len(flat) == 0 || len(inner) < 2 {
			continue
		}
		if s, _ := folderSplit(class); s == train || !slices.ContainsFunc(inner, func(name string) bool { return !flat[name] }) {
			return fmt.Errorf("%s: %s could be a class beside %s, or hold the classes %s; name it as the source, move it away, or put its images directly in it",
				p.Source, class, list(slices.Sorted(maps.Keys(flat))), list(inner))
		}
	}
	return nil
}

// copyMark is what a browser or a file manager adds to the name of a second copy.
var copyMark = regexp.MustCompile(`(?i)( ?\(\d+\)|( -)? copy( \d+)?)(\.|$)`)

// checkJoined speaks up about a table that is trained on with others, if its name
// says that it is held out or is a copy.
func (p *preparation) checkJoined(files []file) {
	names := map[string]bool{}
	for _, f := range files {
		if f.split == train {
			names[f.name] = true
		}
	}
	var apart, copies []string
	for _, name := range slices.Sorted(maps.Keys(names)) {
		if s, _ := folderSplit(withoutCompression(name)); s == test || s == validation {
			apart = append(apart, name)
		}
		if original := copyMark.ReplaceAllString(name, "$4"); original != name && names[original] {
			copies = append(copies, name)
		}
	}
	if len(apart) > 0 && len(apart) < len(names) {
		p.notef("trained on %s too; to hold a file out, give it a name such as test.csv", list(apart))
	}
	if len(copies) > 0 {
		p.notef("trained on %s too, though by name it is a copy; if so, move it away", list(copies))
	}
}

var (
	imageWords = []string{"image", "images", "img", "imgs"}
	maskWords  = []string{"mask", "masks", "annotation", "annotations", "label", "labels", "segmentation", "segmentations", "trimaps", "gt", "groundtruth"}
	batchWords = []string{"part", "batch", "shard", "chunk", "fold"}
)

// checkClassNames speaks up about folders whose names say that they are no classes.
func (p *preparation) checkClassNames(classes map[string]bool) error {
	names := slices.Sorted(maps.Keys(classes))
	if len(names) < 2 {
		return nil
	}
	unnumbered := func(name string) string { return strings.Join(strings.FieldsFunc(name, unicode.IsDigit), " ") }
	says := func(name string, some []string) bool {
		return slices.ContainsFunc(wordsByCase(unnumbered(name)), func(w string) bool { return slices.Contains(some, w) })
	}
	numbered := !slices.ContainsFunc(names, func(name string) bool { return unnumbered(name) != unnumbered(names[0]) })
	others := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return says(name, maskWords) })
	const useTable = "take the classes from a table with --label COLUMN, join the folders, or use --no-label"
	switch {
	case numbered && says(names[0], imageWords):
		return fmt.Errorf("%s: %s look like parts of one download; %s. If they are classes, rename them", p.Source, list(names), useTable)
	case numbered && says(names[0], batchWords):
		p.notef("took %s as the classes; if they are parts of one download, %s", list(names), useTable)
	case len(others) == 1 && says(others[0], imageWords):
		if _, rest := folderSplit(others[0]); rest == "" {
			return fmt.Errorf("%s: %s look like images and their masks, which need your own Dataset in a PyTorch script. If they are classes, rename them", p.Source, list(names))
		}
	}
	return nil
}
