package libraries

import (
	"database/sql"
	"testing"
	"time"

	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/clause"
	"gorm.io/gorm/logger"

	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

func (f *fixture) gorm(config gorm.Config) (*gorm.DB, *sql.DB) {
	sqlDB := f.open()
	config.Logger = logger.Discard
	db, err := gorm.Open(postgres.New(postgres.Config{Conn: sqlDB}), &config)
	f.must(err)
	return db, sqlDB
}

func gormLibrary(f *fixture) library {
	type Doctor struct {
		ID, Ward int64
		OnCall   bool
	}
	db, sqlDB := f.gorm(gorm.Config{})
	on := func(tx *gorm.DB) rota {
		return rota{
			countOnCall: func(ward int64) (n int64, err error) {
				err = tx.Model(&Doctor{}).Where(&Doctor{Ward: ward, OnCall: true}).Count(&n).Error
				return n, err
			},
			takeOff: func(id int64) error { return tx.Model(&Doctor{ID: id}).Update("on_call", false).Error },
		}
	}
	return library{
		once: func(fn func(rota) error) error {
			return db.Transaction(func(tx *gorm.DB) error { return fn(on(tx)) })
		},
		retried: func(fn func(rota) error) error {
			return retry.Tx(f.Context(), sqlDB, nil, func(sqlTx *sql.Tx) error {
				tx := db.WithContext(f.Context())
				tx.Statement.ConnPool = sqlTx
				return fn(on(tx))
			})
		},
	}
}

type Author struct {
	gorm.Model
	Name  string `gorm:"uniqueIndex"`
	Books []Book `gorm:"constraint:OnDelete:CASCADE"`
}

type Book struct {
	ID       uint
	AuthorID uint
	Title    string `gorm:"size:40"`
	Pages    int    `gorm:"default:100;check:pages > 0"`
	Tags     []Tag  `gorm:"many2many:book_tags;constraint:OnDelete:CASCADE"`
}

type Tag struct {
	ID    uint
	Label string
}

// laterBook is Book with one column widened and one added.
type laterBook struct {
	ID        uint
	Title     string     `gorm:"size:200"`
	Published *time.Time `gorm:"index"`
}

func (laterBook) TableName() string { return "books" }

func TestGORMDoesItsOrdinaryWork(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]bool{"default": false, "PrepareStmt": true} {
		t.Run(name, func(t *testing.T) {
			onBothDrivers(t, func(f *fixture) {
				db, _ := f.gorm(gorm.Config{PrepareStmt: prepare, TranslateError: true})
				for range 2 { // the second time, it inspects what the first made
					f.must(db.AutoMigrate(&Author{}, &Book{}, &Tag{}))
				}

				ann := Author{Name: "ann", Books: []Book{{Title: "one", Tags: []Tag{{Label: "new"}}}, {Title: "two", Pages: 7}}}
				f.must(db.Create(&ann).Error)
				f.must(db.CreateInBatches([]Author{{Name: "bob"}, {Name: "cy"}, {Name: "di"}}, 2).Error)
				var found Author
				f.must(db.Preload("Books", func(db *gorm.DB) *gorm.DB { return db.Order("id") }).Preload("Books.Tags").First(&found, ann.ID).Error)
				f.want(found.Books, "[{1 1 one 100 [{1 new}]} {2 1 two 7 []}]")

				f.wantError(db.Create(&Author{Name: "ann"}).Error, gorm.ErrDuplicatedKey)
				f.wantError(db.Create(&Book{AuthorID: 99}).Error, gorm.ErrForeignKeyViolated)
				f.wantError(db.First(&Author{}, 99).Error, gorm.ErrRecordNotFound)

				f.want(db.Model(&Book{}).Where("pages < ?", 500).Update("pages", gorm.Expr("pages + 1")).RowsAffected, "2")
				f.must(db.Clauses(clause.OnConflict{UpdateAll: true}).Create(&Tag{ID: 1, Label: "old"}).Error)
				f.wantStored("SELECT string_agg(label, ' ') FROM tags", "old")
				f.must(db.Transaction(func(tx *gorm.DB) error {
					f.must(tx.Clauses(clause.Locking{Strength: "UPDATE"}).First(&Author{}, ann.ID).Error)
					f.wantError(tx.Transaction(func(tx *gorm.DB) error {
						f.must(tx.Where("name = ?", "bob").Delete(&Author{}).Error)
						return errUndo
					}), errUndo)
					return tx.Where("name IN ?", []string{"cy", "di"}).Delete(&Author{}).Error
				}))
				f.wantStored("SELECT string_agg(name, ' ' ORDER BY id) FROM authors WHERE deleted_at IS NULL", "ann bob")

				f.must(db.AutoMigrate(&laterBook{}))
				f.want(db.Model(&laterBook{ID: 2}).Update("published", time.Now()).RowsAffected, "1")
				f.wantStored("SELECT count(published) || ' ' || sum(pages) FROM books", "1 109")
				f.must(db.Unscoped().Delete(&ann).Error)
				f.wantStored("SELECT count(*) FROM books", "0")
			})
		})
	}
}

// GORM keeps its inspection of a table out of pgx's statement cache only if the
// driver's name is "pgx" or left out. pgx's own second name has the same trouble.
func TestGORMByDriverNameMigratesOnlyWithoutTheStatementCache(t *testing.T) {
	t.Parallel()
	for _, driver := range []string{"pgx/v5", "unskew"} {
		t.Run(driver, func(t *testing.T) {
			migrate := func(mode string) (*fixture, error) {
				f := newFixture(t, driver)
				dsn := pgtest.WithParams(f.dsn, "default_query_exec_mode", mode)
				db, err := gorm.Open(postgres.New(postgres.Config{DriverName: driver, DSN: dsn}), &gorm.Config{Logger: logger.Discard})
				f.must(err)
				sqlDB, err := db.DB()
				f.must(err)
				defer sqlDB.Close()
				f.must(second(f.plain.Exec("CREATE TABLE books (id bigserial PRIMARY KEY, title varchar(200))")))
				f.must(db.AutoMigrate(&laterBook{}))
				return f, db.AutoMigrate(&laterBook{})
			}
			f, err := migrate("cache_statement")
			f.wantCode(err, "0A000")
			f, err = migrate("describe_exec")
			f.must(err)
			f.wantStored("SELECT count(published) FROM books", "0")
		})
	}
}
