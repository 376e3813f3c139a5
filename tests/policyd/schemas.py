"""The tables that admins of each version of policyd-rate-limit have."""


def create_table(database, before_1_1=False, charset="utf8"):
    on_mariadb = database.name == "mariadb"
    number = "INT(10) UNSIGNED" if on_mariadb else "INTEGER"
    database.sql(
        f"""CREATE TABLE ratelimit (
            username VARCHAR(128) NOT NULL,
            quota {number} NOT NULL DEFAULT 0,
            used {number} NOT NULL DEFAULT 0,
            rate {number} {"" if before_1_1 else "NOT NULL"} DEFAULT 0,
            rdate {"DATETIME" if on_mariadb else "TIMESTAMP"} NOT NULL DEFAULT CURRENT_TIMESTAMP,
            PRIMARY KEY ({"username" if before_1_1 else "username, rate"})
        ) {f"ENGINE = InnoDB DEFAULT CHARACTER SET = {charset}" if on_mariadb else ""}"""
    )


def rows(database):
    return sorted(database.sql("SELECT username, rate, quota, used FROM ratelimit"))
