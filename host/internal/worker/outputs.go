package worker

import (
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"unicode/utf8"

	"github.com/hypha-host/hypha/host/internal/base/tree"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/worker/bridge"
)

const (
	outputDir = "outputs"
	// A file of its own costs a transfer, and one in the archive a copy. From
	// worthATransfer on, the copy costs more.
	worthATransfer = 1 << 20
	packedName     = ".packed.tar"
)

// collect publishes what a finished task left in its output folder. Its
// processes are gone, so no link changes meanwhile.
func collect(b *bridge.Bridge, packs bool, notes io.Writer) (files []control.File, err error) {
	pass := func(name, why string) {
		fmt.Fprintf(notes, "%s is not collected, because it %s\n", path.Join(outputDir, name), why)
	}
	entries, err := findOutputs(b.Work.Name(), pass)
	if err != nil {
		return nil, err
	}
	var alone, packed []tree.Entry
	for _, e := range entries {
		plain := !e.Info.IsDir() && !e.Linked && len(alone) < control.MaxOutputs-1
		switch {
		case plain && (!packs || len(entries) == 1 || e.Info.Size() >= worthATransfer):
			alone = append(alone, e)
		case packs:
			packed = append(packed, e)
		case e.Linked:
			pass(e.Name, "is a link, which a scheduler of the first release does not take")
		case !e.Info.IsDir():
			return nil, hopeless{fmt.Errorf("it left more than %d files in %s/; upgrade the scheduler, or put them in an archive", control.MaxOutputs, outputDir)}
		}
	}
	if len(packed) > 0 { // first, since publishing moves the files that links may point to
		if _, err := b.Create(packedName, 0o600, func(f *os.File) error { return tree.Pack(f, packed) }); err != nil {
			return nil, err
		}
		blob, err := b.Publish(packedName)
		if err != nil {
			return nil, err
		}
		files = append(files, control.File{Path: packedName, Packed: true, Blob: blob})
	}
	for _, e := range alone {
		blob, err := b.Publish(path.Join(outputDir, e.Name))
		if err != nil {
			return nil, err
		}
		files = append(files, control.File{Path: e.Name, Mode: e.Info.Mode().Perm(), Blob: blob})
	}
	return files, nil
}

// findOutputs follows no link out of the work folder.
func findOutputs(work string, pass func(name, why string)) (entries []tree.Entry, err error) {
	const outside = "is a link that leads outside the work folder"
	above, err := filepath.EvalSymlinks(filepath.Dir(work))
	if err != nil {
		return nil, err
	}
	work = filepath.Join(above, filepath.Base(work))
	outputs := filepath.Join(work, outputDir)
	place, missing := filepath.EvalSymlinks(outputs)
	if missing != nil {
		return nil, nil //nolint:nilerr // the task removed the folder
	} else if !tree.Within(work, place) {
		pass("", outside)
		return nil, nil
	}
	counts := map[bool]int{}
	err = tree.Walker{
		Refuse: func(target string) string {
			if !tree.Within(work, target) {
				return outside
			}
			return ""
		},
		Pass: pass,
		Visit: func(e tree.Entry) error {
			if e.Name != "." && e.Name != "stdout" {
				counts[e.Info.IsDir()]++
			}
			switch {
			case counts[e.Info.IsDir()] > control.MaxPacked:
				return hopeless{fmt.Errorf("it left more than %d files or folders in %s/; put them in an archive", control.MaxPacked, outputDir)}
			case len(e.Name) > control.MaxOutputPath || !utf8.ValidString(e.Name):
				return hopeless{fmt.Errorf("it left %.100q in %s/, whose path is over %d bytes or not UTF-8; rename it", e.Name, outputDir, control.MaxOutputPath)}
			}
			e.Linked = e.Linked || place != outputs
			entries = append(entries, e)
			return nil
		},
	}.Walk(outputs, ".")
	return slices.DeleteFunc(entries, func(e tree.Entry) bool { return e.Name == "." || e.Name == "stdout" && e.Info.Size() == 0 }), err
}
