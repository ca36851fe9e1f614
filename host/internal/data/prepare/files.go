package prepare

import (
	"cmp"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

// maxNesting allows for a download that wraps train.zip and test.zip.
const maxNesting = 2

// A file is one of the source's.
type file struct {
	path      string // on disk
	where     string // for messages: an archive's files are named as if it were a folder
	name      string // within the source, with forward slashes
	size      int64  // may be 0 for an image: they are many, and it is as well learnt on opening one
	format    string
	split     split
	inCorpus  bool        // it is one of several files of text
	partition []partition // columns that its folders' names give
}

func fileNames(files []file) (names []string) {
	for _, f := range files {
		names = append(names, f.name)
	}
	return names
}

// findFiles chooses the format, and the files to read in it.
func (p *preparation) findFiles() (string, []file, error) {
	stat, err := os.Stat(p.Source)
	var all []file
	switch {
	case err != nil:
		return "", nil, err
	case stat.Mode().IsRegular():
		f := file{path: p.Source, where: p.Source, name: stat.Name(), size: stat.Size()}
		if f.format = p.formatOf(f); f.format == formatArchive && p.Format != formatNumPy && p.Format != formatXLSX {
			p.packedSize = f.size
			all, err = p.unpack(f)
			break
		}
		if f.format = cmp.Or(p.Format, f.format); f.format == "" {
			return "", nil, p.unreadable(f)
		}
		return f.format, []file{f}, nil
	case !stat.IsDir():
		return "", nil, fmt.Errorf("%s is neither a file nor a folder; save a stream to a file first", p.Source)
	default:
		all, err = p.listFolder(p.Source, p.Source)
	}
	for range maxNesting {
		if err == nil {
			all, err = p.openArchives(all)
		}
	}
	if err != nil {
		return "", nil, err
	}
	return p.chooseFormat(all)
}

// listFolder lists the visible files under root by name, with their formats.
func (p *preparation) listFolder(root, where string) (files []file, err error) {
	var walk func(dir string, parents []os.FileInfo) error
	// It follows links, except to a folder that it is already in.
	walk = func(dir string, parents []os.FileInfo) error {
		entries, err := os.ReadDir(filepath.Join(root, dir))
		if err = cmp.Or(err, p.ctx.Err()); err != nil {
			return err
		}
		for _, e := range entries {
			if isHidden(e.Name()) {
				continue
			}
			name := path.Join(dir, e.Name())
			f := file{path: filepath.Join(root, name), name: name}
			if f.where = f.path; where != root {
				f.where = filepath.Join(where, name)
			}
			if e.Type().IsRegular() && formatOfExtension[extension(name)] == formatImages {
				f.format = formatImages
				files = append(files, f)
				continue
			}
			stat, err := os.Stat(f.path)
			switch {
			case err != nil:
				return explainAbsence(f.path, err)
			case stat.Mode().IsRegular():
				f.size = stat.Size()
				f.format = p.formatOf(f)
				files = append(files, f)
			case stat.IsDir() && !slices.ContainsFunc(parents, func(d os.FileInfo) bool { return os.SameFile(d, stat) }):
				if err := walk(name, append(parents, stat)); err != nil {
					return err
				}
			}
		}
		return nil
	}
	stat, err := os.Stat(root)
	if err == nil {
		err = walk("", []os.FileInfo{stat})
	}
	return files, err
}

// isHidden covers what systems, spreadsheets and Spark keep beside the data.
func isHidden(name string) bool {
	return name[0] == '.' && !strings.HasSuffix(name, ".icloud") || strings.HasPrefix(name, "~$") ||
		slices.Contains([]string{"__MACOSX", "Thumbs.db", "desktop.ini", "_SUCCESS", "_metadata", "_common_metadata", "_temporary"}, name)
}

// openArchives replaces archives with their files, unless there is other data:
// an archive beside that is mostly the download that it was unpacked from.
func (p *preparation) openArchives(all []file) (opened []file, err error) {
	if slices.ContainsFunc(all, func(f file) bool { return f.format != formatArchive && f.format != "" && !describesData(f.name) }) {
		return all, nil
	}
	if p.packedSize == 0 {
		for _, f := range all {
			p.packedSize += f.size
		}
	}
	for _, f := range all {
		if f.format != formatArchive {
			opened = append(opened, f)
			continue
		}
		inner, err := p.unpack(f)
		if err != nil {
			return nil, err
		}
		// The archive's name may be a split or a class, as a folder's is.
		folder := withoutCompression(f.name)
		folder = strings.TrimSuffix(folder, path.Ext(folder))
		if !slices.ContainsFunc(inner, func(in file) bool { return !strings.HasPrefix(in.name, path.Base(folder)+"/") }) {
			folder = path.Dir(folder)
		}
		for _, in := range inner {
			in.name = path.Join(folder, in.name)
			opened = append(opened, in)
		}
	}
	return opened, nil
}

// chooseFormat keeps the files of the format that most of them have.
func (p *preparation) chooseFormat(all []file) (string, []file, error) {
	p.withdrawGuesses(all)
	format, err := p.electFormat(all)
	if err = cmp.Or(err, checkStandIns(all, format)); err != nil {
		return "", nil, err
	}
	var files []file
	var others []string
	names := map[string]bool{}
	for _, f := range all {
		// Downloaders keep a compressed file beside its unpacked copy, which sorts first.
		unpacked := withoutCompression(f.name)
		switch isCopy := names[unpacked]; {
		case f.format == format && !isCopy && (format == formatText || !describesData(f.name)):
			names[unpacked] = true
			files = append(files, f)
		case !slices.ContainsFunc(p.listings, func(l listing) bool { return l.name == f.name }):
			others = append(others, f.name)
		}
	}
	if len(files) == 0 {
		return "", nil, fmt.Errorf("%s has no files that can be read as %s", p.Source, cmp.Or(p.Format, "any of "+list(Formats)))
	}
	if len(others) > 0 {
		p.notef("reading the folder as %s (see --format), which leaves out %s", format, list(others))
	}
	return format, files, nil
}

// withdrawGuesses takes files that only look like tables for text again, if
// other files outnumber them: they are odd pages, or notes on images.
func (p *preparation) withdrawGuesses(all []file) {
	lead := 0
	for _, f := range all {
		if p.isGuessedTable(f) {
			lead++
		} else if f.format != "" && !describesData(f.name) {
			lead--
		}
	}
	for i := 0; lead <= 0 && i < len(all); i++ {
		if p.isGuessedTable(all[i]) {
			all[i].format = formatText
		}
	}
}

func (p *preparation) electFormat(all []file) (string, error) {
	votes, tables := map[string]int{}, 0
	var media []file
	for _, f := range all {
		if !describesData(f.name) {
			votes[f.format]++
		}
		if isTable(f.format) && !describesData(f.name) {
			tables++
		} else if slices.Contains(otherMedia, extension(f.name)) {
			media = append(media, f)
		}
	}
	if images := votes[formatImages]; images > 0 && !p.NoLabel && (p.Format == formatImages || p.Format == "" && images >= tables) {
		if p.listings = p.findListings(all); len(p.listings) > 0 {
			return formatImages, nil
		}
		if tables > 0 && p.Format == "" && p.Label+p.Text != "" && !inSeveralFolders(all) { // they are the table's plots
			votes[formatImages] = 0
		}
	}
	if p.Format != "" {
		return p.Format, nil
	}
	format := slices.MaxFunc(Formats, func(a, b string) int { return votes[a] - votes[b] })
	switch {
	case format == formatText && len(media) > votes[format], votes[format] == 0 && len(media) > 0:
		return "", p.unreadable(media[0])
	case format == formatText && votes[format] > 0:
		return format, p.checkDwarfed(all)
	case votes[format] > 0:
		return format, nil
	case dataset.IsDataset(p.Source):
		return "", fmt.Errorf("%s is a dataset already, and needs no preparing", p.Source)
	}
	// A README is the data only if there is nothing for it to describe.
	if i := slices.IndexFunc(all, func(f file) bool { return !describesData(f.name) }); i >= 0 {
		return "", cmp.Or(checkStandIns(all, ""), p.unreadable(all[i]))
	}
	return formatText, nil
}

func inSeveralFolders(all []file) bool {
	folders := map[string]bool{}
	for _, f := range all {
		if f.format == formatImages {
			folders[path.Dir(f.name)] = true
		}
	}
	return len(folders) > 1
}

// unwrap drops from the names the folders that all share, so that one called
// "train_test_split" does not decide the split of all that is in it. Each name
// keeps at least so many folders.
func unwrap(files []file, keep int) {
	for {
		top, _, _ := strings.Cut(files[0].name, "/")
		if slices.ContainsFunc(files, func(f file) bool { return !strings.HasPrefix(f.name, top+"/") || strings.Count(f.name, "/") <= keep }) {
			return
		}
		for i := range files {
			files[i].name = files[i].name[len(top)+1:]
		}
	}
}
