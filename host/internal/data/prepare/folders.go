package prepare

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strings"
)

// A folder holds images. Its path tells their split and their class.
type folder struct {
	parts         []string
	split         split
	before, after []string // the parts on either side of the one that names the split
	kind          []string // what else that part says, if anything: "cats" for cats_train
	class         string
}

// packaging are the words of a folder's name that say nothing of what is in it.
var packaging = []string{"image", "images", "img", "imgs", "data", "dataset", "set", "split", "files", "jpg", "jpeg", "png", "unknown", "unlabeled", "unlabelled"}

// rarerSplits are too often something else to count without a partner.
var rarerSplits = map[string]split{"eval": validation, "evaluation": validation, "holdout": validation, "tra": train, "trn": train, "tes": test, "tst": test}

// folderSplit returns the split that a name may mean, and its other telling
// words: "seg" for seg_train, and "bullet" for BulletTrain.
func folderSplit(name string) (s split, rest string) {
	s = unmarked
	for _, w := range wordsByCase(name) {
		own, isRare := rarerSplits[w]
		if !isRare {
			own = splitOf(w)
		}
		if s == unmarked && own != unmarked {
			s = own
		} else if !slices.Contains(packaging, w) && strings.Trim(w, "0123456789") != "" {
			rest += w + " "
		}
	}
	return s, rest
}

func isPackaging(name string) bool {
	return slices.Contains(packaging, strings.ToLower(name))
}

// readFolders works out the split and the class of each folder, by its path.
func (p *preparation) readFolders(files []file) (map[string]*folder, error) {
	byPath := map[string]*folder{}
	var all []*folder
	for _, f := range files {
		if dir := path.Dir(f.name); byPath[dir] == nil {
			parts := strings.Split(f.name, "/")
			byPath[dir] = &folder{parts: parts[:len(parts)-1], after: parts[:len(parts)-1]}
			all = append(all, byPath[dir])
		}
	}
	markSplits(all)
	training := slices.DeleteFunc(slices.Clone(all), func(d *folder) bool { return d.split != train })
	side := p.chooseSide(training)
	depth, classes := classDepth(training, side)
	for _, d := range training {
		if len(side(d)) > depth {
			d.class = side(d)[depth]
		}
	}
	for _, s := range []split{test, validation} {
		nameHeldClasses(slices.DeleteFunc(slices.Clone(all), func(d *folder) bool { return d.split != s }), side, depth, classes)
	}
	if p.NoLabel || len(p.listings) > 0 && p.Label != "" {
		return byPath, nil
	}
	return byPath, cmp.Or(p.checkLevel(training, side, depth), p.checkUneven(training, side, depth), p.checkClassNames(classes))
}

// chooseSide returns the part of a path that names its class: what follows the
// split, or else what comes before it, or else the rest of the split's own name.
func (p *preparation) chooseSide(training []*folder) func(*folder) []string {
	after := func(d *folder) []string { return d.after }
	before := func(d *folder) []string { return d.before }
	own := func(d *folder) []string { return d.kind }
	differs := func(side func(*folder) []string) bool {
		_, classes := classDepth(training, side)
		return len(classes) > 1
	}
	switch {
	case differs(after):
		p.notePlaces(training)
	case differs(before):
		return before
	case differs(own) && len(p.listings) == 0 && !p.NoLabel:
		p.notef("took the classes from the names of the folders that are the splits; --no-label stores none")
		return own
	}
	return after
}

// notePlaces speaks up if there are several training splits, as in a download
// that holds a second copy of itself.
func (p *preparation) notePlaces(training []*folder) {
	places := map[string]bool{}
	for _, d := range training {
		places[path.Join(d.parts[:len(d.parts)-len(d.after)]...)] = true
	}
	if len(places) > 1 {
		p.notef("joined %s, and took the folders inside them as the classes; if one is a copy, move it away", list(slices.Sorted(maps.Keys(places))))
	}
}

// markSplits finds the folders that are splits. A class may be called "train"
// or "test_tube", so a name counts only as one of a pair: the two are otherwise
// alike, or hold folders of the same name.
func markSplits(all []*folder) {
	type sign struct {
		held        bool
		rest, child string
	}
	signs := func(d *folder, i int) (s split, both []sign) {
		s, rest := folderSplit(d.parts[i])
		both = []sign{{held: s != train, rest: rest}}
		if i+1 < len(d.parts) && !isPackaging(d.parts[i+1]) {
			both = append(both, sign{held: s != train, child: fold(d.parts[i+1])})
		}
		return s, both
	}
	seen := map[sign]bool{}
	for _, d := range all {
		for i := range d.parts {
			if s, both := signs(d, i); s != unmarked {
				seen[both[0]], seen[both[len(both)-1]] = true, true
			}
		}
	}
	isSplit := map[string]split{}
	for _, d := range all {
		for i, name := range d.parts {
			s, both := signs(d, i)
			if s != unmarked && slices.ContainsFunc(both, func(g sign) bool { return seen[sign{!g.held, g.rest, g.child}] }) {
				isSplit[name] = s
				break
			}
		}
	}
	if !slices.Contains(slices.Collect(maps.Values(isSplit)), train) || len(isSplit) < 2 {
		return
	}
	for _, d := range all {
		d.split = unmarked
		if i := slices.IndexFunc(d.parts, func(name string) bool { _, ok := isSplit[name]; return ok }); i >= 0 {
			d.split, d.before, d.after = isSplit[d.parts[i]], d.parts[:i], d.parts[i+1:]
			if _, rest := folderSplit(d.parts[i]); rest != "" {
				d.kind = []string{strings.TrimSpace(rest)}
			}
		}
	}
}

// classDepth finds the first level at which the folders differ, and their
// names there. A lone name that is only packaging is no class.
func classDepth(folders []*folder, side func(*folder) []string) (depth int, classes map[string]bool) {
	for len(folders) > 0 && !slices.ContainsFunc(folders, func(d *folder) bool { return len(side(d)) <= depth+1 || side(d)[depth] != side(folders[0])[depth] }) {
		depth++
	}
	classes = map[string]bool{}
	for _, d := range folders {
		if len(side(d)) > depth {
			classes[side(d)[depth]] = true
		}
	}
	for name := range classes {
		if s, rest := folderSplit(name); len(classes) == 1 && (isPackaging(name) || s != unmarked && rest == "") {
			return depth + 1, nil
		}
	}
	return depth, classes
}

// nameHeldClasses names the classes of a test or validation split, which may
// be wrapped in more or fewer folders than the training split is.
func nameHeldClasses(folders []*folder, side func(*folder) []string, depth int, classes map[string]bool) {
	known := map[string]bool{}
	for name := range classes {
		known[fold(name)] = true
	}
	ownDepth, own := classDepth(folders, side)
	for _, d := range folders {
		parts := side(d)
		switch i := slices.IndexFunc(parts, func(name string) bool { return known[fold(name)] }); {
		case len(parts) > depth && known[fold(parts[depth])]:
			d.class = parts[depth]
		case i >= 0:
			d.class = parts[i]
		case len(parts) > ownDepth && (len(own) > 1 || len(classes) == 1 && len(own) == 1):
			d.class = parts[ownDepth]
		}
	}
}
