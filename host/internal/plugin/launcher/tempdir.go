package launcher

import (
	"crypto/rand"
	"os"
	"slices"
	"strings"
)

// maxTempDir leaves room in a socket's path, of 103 bytes, for what programs
// add. Python's multiprocessing adds 32.
const maxTempDir = 70

// shortenTempDir replaces a long TMPDIR with a link to it, which the caller
// must remove. The files stay where they are confined and counted.
func shortenTempDir(env []string) (_ []string, link string) {
	for i, entry := range env {
		if dir, ok := strings.CutPrefix(entry, "TMPDIR="); ok && len(dir) > maxTempDir {
			link = "/tmp/hypha-" + strings.ToLower(rand.Text()[:12])
			if os.Symlink(dir, link) != nil {
				break // most programs do well with the long one
			}
			return slices.Concat(env[:i], []string{"TMPDIR=" + link}, env[i+1:]), link
		}
	}
	return env, ""
}
