import pytest

from grantline.store.database import Database

LOCK = "SELECT FROM ledger_head FOR UPDATE"


async def test_a_session_of_ours_that_fell_silent_in_mid_statement_loses_its_locks(database, database_url):
    silent, stranger = await database.connect(), await database.connect()
    try:
        await stranger.execute("SET application_name = 'pg_dump'; BEGIN")
        await silent.execute(f"BEGIN; SET LOCAL idle_in_transaction_session_timeout = '0.2s'; {LOCK}")
        for session in (silent, stranger):
            await session.prepare("SELECT 1")  # The server now awaits the rest, and does not count that as idle.

        async with Database(database_url, timeout=1) as blocked:
            with pytest.raises(TimeoutError):
                async with blocked.connection() as connection:
                    await connection.execute(LOCK)
            async with blocked.connection() as connection:
                await connection.execute(LOCK)
        assert await stranger.fetchval("SELECT 1") == 1
    finally:
        silent.terminate()
        stranger.terminate()
