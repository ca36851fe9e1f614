package sandbox

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// cachedModules bounds the cache, which every edit of a plugin adds to.
const cachedModules = 16

// cacheEntry returns the folder for one module's code, having evicted those
// that were used least recently. Failures here show when the folder is used.
func cacheEntry(cache string, digest [32]byte) string {
	dir, now := filepath.Join(cache, fmt.Sprintf("%x", digest[:16])), time.Now()
	_ = os.MkdirAll(dir, 0o700)
	_ = os.Chtimes(dir, now, now)

	entries, _ := os.ReadDir(cache)
	var infos []os.FileInfo
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			infos = append(infos, info)
		}
	}
	slices.SortFunc(infos, func(a, b os.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	for _, info := range infos[min(len(infos), cachedModules):] {
		os.RemoveAll(filepath.Join(cache, info.Name()))
	}
	return dir
}
