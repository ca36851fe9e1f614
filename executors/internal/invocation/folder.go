package invocation

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/sdk"
)

// envFixed is how a worker says that the program is its operator's, and that
// the job may bring only data for it.
const envFixed = "HYPHA_FIXED_PROGRAM"

// Interpreters and loaders look for code in the current folder, each under
// names of its own. So the list is of what none of them runs.
var (
	dataTypes = strings.Fields(".txt .md .json .jsonl .csv .tsv .parquet .arrow .npy .safetensors .gguf .png .jpg .jpeg .wav .flac .mp3 .mp4")
	// These are data by their type, and tell a tool what to run.
	recipes = []string{"entry_points.txt", "requirements.txt", "cmakelists.txt", "package.json", "deno.json", "composer.json"}
)

// startFolder returns the program's current folder. That is the work folder,
// unless a fixed program would find there what might be the job's code. Then it
// is an empty one, from which outputs/ can still be written.
func startFolder(task sdk.Task, notes io.Writer) (string, error) {
	if os.Getenv(envFixed) == "" {
		return task.WorkDir, nil
	}
	suspect, err := possibleCode(task.WorkDir)
	if suspect == "" || err != nil {
		return task.WorkDir, err
	}
	fmt.Fprintf(notes, "%q might be code, and this worker runs none of a job's, so the program starts in an empty folder; the job's files are under $WORK_DIR\n", suspect)
	dir := filepath.Join(task.WorkDir, ".start") // a job cannot send hidden files
	return dir, errors.Join(os.Mkdir(dir, 0o700), os.Symlink("../outputs", filepath.Join(dir, "outputs")))
}

// possibleCode returns the first file under dir that is not plainly data.
func possibleCode(dir string) (found string, err error) {
	err = fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		if name := strings.ToLower(entry.Name()); !slices.Contains(dataTypes, filepath.Ext(name)) || slices.Contains(recipes, name) {
			found = path
			return fs.SkipAll
		}
		return nil
	})
	return found, err
}
