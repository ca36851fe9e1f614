package prepare

import (
	"net/url"
	"path"
	"strings"
)

// A partition is a folder such as "year=2020", as Hive, Spark and Arrow write
// them: a column that the files inside leave out.
type partition struct{ column, value string }

func partitionOf(folder string) (partition, bool) {
	column, value, ok := strings.Cut(folder, "=")
	if plain, err := url.PathUnescape(value); err == nil {
		value = plain
	}
	if value == "__HIVE_DEFAULT_PARTITION__" {
		value = ""
	}
	return partition{column, value}, ok && column != ""
}

// takePartitions moves partitions out of the files' names, so that "city=test"
// marks no split. One whose every value is a split stays, and is no column.
func takePartitions(files []file) {
	isColumn := map[string]bool{}
	for _, f := range files {
		for folder := range strings.SplitSeq(path.Dir(f.name), "/") {
			if part, ok := partitionOf(folder); ok && splitOf(strings.ToLower(part.value)) == unmarked {
				isColumn[part.column] = true
			}
		}
	}
	for i, f := range files {
		var kept []string
		for folder := range strings.SplitSeq(path.Dir(f.name), "/") {
			if part, ok := partitionOf(folder); ok && isColumn[part.column] {
				files[i].partition = append(files[i].partition, part)
			} else {
				kept = append(kept, folder)
			}
		}
		files[i].name = path.Join(append(kept, path.Base(f.name))...)
	}
}
