!> Explicit interfaces to LAPACK. Call it through `dynowrap_linear_algebra`, which checks the arguments first.
module dynowrap_lapack
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: dgetrf, dpotrf, dgeqp3, dsyev, dgeev

   interface
      subroutine dgetrf(m, n, a, lda, ipiv, info)
         import :: wp
         implicit none (type, external)
         integer, intent(in) :: m, n, lda
         real(wp), intent(inout) :: a(lda, n)
         integer, intent(out) :: ipiv(min(m, n)), info
      end subroutine dgetrf

      subroutine dpotrf(uplo, n, a, lda, info)
         import :: wp
         implicit none (type, external)
         character(len=1), intent(in) :: uplo
         integer, intent(in) :: n, lda
         real(wp), intent(inout) :: a(lda, n)
         integer, intent(out) :: info
      end subroutine dpotrf

      subroutine dgeqp3(m, n, a, lda, jpvt, tau, work, lwork, info)
         import :: wp
         implicit none (type, external)
         integer, intent(in) :: m, n, lda, lwork
         real(wp), intent(inout) :: a(lda, n)
         integer, intent(inout) :: jpvt(n)
         real(wp), intent(out) :: tau(min(m, n)), work(lwork)
         integer, intent(out) :: info
      end subroutine dgeqp3

      subroutine dsyev(jobz, uplo, n, a, lda, w, work, lwork, info)
         import :: wp
         implicit none (type, external)
         character(len=1), intent(in) :: jobz, uplo
         integer, intent(in) :: n, lda, lwork
         real(wp), intent(inout) :: a(lda, n)
         real(wp), intent(out) :: w(n), work(lwork)
         integer, intent(out) :: info
      end subroutine dsyev

      subroutine dgeev(jobvl, jobvr, n, a, lda, wr, wi, vl, ldvl, vr, ldvr, work, lwork, info)
         import :: wp
         implicit none (type, external)
         character(len=1), intent(in) :: jobvl, jobvr
         integer, intent(in) :: n, lda, ldvl, ldvr, lwork
         real(wp), intent(inout) :: a(lda, n)
         real(wp), intent(out) :: wr(n), wi(n), vl(ldvl, 1), vr(ldvr, 1), work(lwork)
         integer, intent(out) :: info
      end subroutine dgeev
   end interface
end module dynowrap_lapack
