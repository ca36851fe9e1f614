package prepare

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/xuri/excelize/v2"
)

const oldExcelMagic = "\xd0\xcf\x11\xe0"

// readXLSX writes a sheet out as CSV, so that titles, headers and blank rows
// are found in the same way in both.
func (t *table) readXLSX(f file) error {
	text, err := t.stage.scratch()
	if err != nil {
		return err
	}
	defer text.Close()
	err = t.seekable(f, func(r io.ReaderAt, size int64) (err error) {
		defer recoverAs(&err, "workbook")
		book, err := t.openWorkbook(r, size)
		if err != nil {
			return err
		}
		defer book.Close()
		sheet, err := t.chooseSheet(book)
		if err != nil {
			return err
		}
		if err := showValues(book); err != nil {
			return err
		}
		w := csv.NewWriter(text)
		err = eachSheetRow(book, sheet, func(cells []string) error { return cmp.Or(t.ctx.Err(), w.Write(cells)) })
		w.Flush()
		return cmp.Or(err, w.Error())
	})
	if err != nil {
		return err
	}
	size, err := text.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	f.size = size
	return t.readDelimited(f, io.NewSectionReader(text, 0, size), ',', '.')
}

func (t *table) openWorkbook(r io.ReaderAt, size int64) (*excelize.File, error) {
	head := make([]byte, len(oldExcelMagic))
	if _, err := r.ReadAt(head, 0); err == nil && string(head) == oldExcelMagic {
		return nil, errors.New("it is a workbook with a password, or in Excel's old format; save it as XLSX without a password, or as CSV")
	}
	book, err := excelize.OpenReader(io.NewSectionReader(r, 0, size), excelize.Options{UnzipSizeLimit: expansionLimit(size), TmpDir: t.stage.root})
	if err != nil && strings.Contains(err.Error(), "size exceeds") { // the library has no type for this
		return nil, errExpands(size)
	} else if err != nil {
		return nil, notWhole("XLSX workbook", zipMagic, r, err)
	}
	return book, nil
}

func eachSheetRow(book *excelize.File, sheet string, visit func(cells []string) error) error {
	rows, err := book.Rows(sheet)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		cells, err := rows.Columns()
		if err == nil {
			err = visit(cells)
		}
		if err != nil {
			return err
		}
	}
	return rows.Error()
}

// chooseSheet takes the one that was named, or the only one that shows anything.
func (t *table) chooseSheet(book *excelize.File) (string, error) {
	var filled []string
	for _, sheet := range book.GetSheetList() {
		if t.Sheet != "" && fold(sheet) == fold(t.Sheet) {
			return sheet, nil
		}
		err := eachSheetRow(book, sheet, func(cells []string) error {
			if trimEmpty(cells) != nil {
				return errEnough
			}
			return nil
		})
		if errors.Is(err, errEnough) {
			filled = append(filled, sheet)
		}
	}
	if len(filled) > 1 && t.Sheet == "" {
		filled = slices.DeleteFunc(filled, func(sheet string) bool { visible, _ := book.GetSheetVisible(sheet); return !visible })
	}
	switch {
	case len(filled) == 0:
		return "", errors.New("none of its sheets has any rows")
	case t.Sheet != "":
		return "", fmt.Errorf("it has no sheet %q; its sheets are %s", t.Sheet, listColumns(filled))
	case len(filled) > 1:
		return "", fmt.Errorf("it has the sheets %s; say which to read with --sheet", listColumns(filled))
	}
	return filled[0], nil
}

// formatLiterals are the parts of a number format that stand for themselves.
var formatLiterals = regexp.MustCompile(`"[^"]*"|\[[^\]]*\]|[\\_*].`)

// showValues changes the workbook's number formats, in memory. A date is only
// a number with a date's format, so those become ISO 8601. The others go, so
// that no number is rounded for show.
func showValues(book *excelize.File) error {
	const noFormat = -1
	ids := map[string]int{"": noFormat}
	for _, code := range []string{sheetDate, sheetClock} {
		style, err := book.NewStyle(&excelize.Style{CustomNumFmt: &code})
		if err != nil {
			return err
		}
		ids[code] = *book.Styles.CellXfs.Xf[style].NumFmtID
	}
	custom := map[int]string{}
	for _, f := range book.Styles.NumFmts.NumFmt {
		custom[f.NumFmtID] = strings.ToLower(formatLiterals.ReplaceAllString(f.FormatCode, ""))
	}
	for i, style := range book.Styles.CellXfs.Xf {
		if style.NumFmtID != nil {
			book.Styles.CellXfs.Xf[i].NumFmtID = new(ids[isoFormat(*style.NumFmtID, custom)])
		}
	}
	return nil
}

const sheetDate, sheetClock = "yyyy-mm-dd hh:mm:ss", "hh:mm:ss"

// isoFormat returns what replaces a date's or a time's format, or else "".
// The ranges are those of the built-in formats in ECMA-376, 18.8.30.
func isoFormat(id int, custom map[int]string) string {
	code, isCustom := custom[id]
	switch between := func(from, to int) bool { return !isCustom && id >= from && id <= to }; {
	case strings.ContainsAny(code, "yd"), between(14, 17), between(22, 22), between(27, 31), between(34, 36), between(50, 58):
		return sheetDate
	case strings.ContainsAny(code, "hs"), between(18, 21), between(32, 33), between(45, 47):
		return sheetClock
	}
	return ""
}
