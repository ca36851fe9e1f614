package tomlfile

import (
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

// ExpandHome replaces the ~ or ~USER that starts a path, as a shell does.
func ExpandHome(path string) string {
	first, rest, _ := strings.Cut(path, "/")
	name, tilde := strings.CutPrefix(first, "~")
	if !tilde {
		return path
	}
	if home, err := os.UserHomeDir(); err == nil && name == "" {
		return filepath.Join(home, rest)
	}
	if account, err := user.Lookup(name); err == nil {
		return filepath.Join(account.HomeDir, rest)
	}
	return path
}
