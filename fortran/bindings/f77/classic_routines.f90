!> A Fortran 77 program's F, RES and JAC, as the systems that DVODE and DDASSL integrate.
!>
!> The routines get the caller's own Y and YPRIME, filled with the point in question. So they may spoil them, or keep
!> further data beyond entry NEQ.
! allow(assumed-size, missing-intent)
module dynowrap_classic_routines
   use dynowrap_ddassl_system, only: ddassl_system_t
   use dynowrap_dvode_system, only: dvode_system_t
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: f_routine, f_jacobian_routine, res_routine, res_jacobian_routine

   abstract interface
      subroutine f_routine(neq, t, y, ydot, rpar, ipar)
         import :: wp
         implicit none (type, external)
         integer :: neq, ipar(*)
         real(wp) :: t, y(*), ydot(*), rpar(*)
      end subroutine f_routine

      subroutine f_jacobian_routine(neq, t, y, ml, mu, pd, nrowpd, rpar, ipar)
         import :: wp
         implicit none (type, external)
         integer :: neq, ml, mu, nrowpd, ipar(*)
         real(wp) :: t, y(*), pd(*), rpar(*)
      end subroutine f_jacobian_routine

      subroutine res_routine(t, y, yprime, delta, ires, rpar, ipar)
         import :: wp
         implicit none (type, external)
         integer :: ires, ipar(*)
         real(wp) :: t, y(*), yprime(*), delta(*), rpar(*)
      end subroutine res_routine

      subroutine res_jacobian_routine(t, y, yprime, pd, cj, rpar, ipar)
         import :: wp
         implicit none (type, external)
         integer :: ipar(*)
         real(wp) :: t, y(*), yprime(*), pd(*), cj, rpar(*)
      end subroutine res_jacobian_routine
   end interface

   !> The caller's arrays. Only the first elements of `rpar` and `ipar` are named, since their lengths are not known.
   type, public :: lent_arrays_t
      real(wp), pointer, contiguous :: y(:) => null(), yprime(:) => null(), rpar(:) => null()
      integer, pointer, contiguous :: ipar(:) => null()
   end type lent_arrays_t

   type, extends(dvode_system_t), public :: fixed_ode_t
      procedure(f_routine), pointer, nopass :: f => null()
      procedure(f_jacobian_routine), pointer, nopass :: jac => null()
      type(lent_arrays_t) :: lent
   contains
      procedure :: rhs
      procedure :: call_jacobian => call_f_jacobian
   end type fixed_ode_t

   type, extends(ddassl_system_t), public :: fixed_dae_t
      procedure(res_routine), pointer, nopass :: res => null()
      procedure(res_jacobian_routine), pointer, nopass :: jac => null()
      type(lent_arrays_t) :: lent
   contains
      procedure :: residual
      procedure :: call_jacobian => call_res_jacobian
   end type fixed_dae_t
contains
   recursive subroutine rhs(self, t, y, f, status)
      class(fixed_ode_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status

      self%lent%y = y
      call self%f(size(y), (t), self%lent%y, f, self%lent%rpar, self%lent%ipar)
      status = status_ok
   end subroutine rhs

   recursive subroutine call_f_jacobian(self, t, y, ml, mu, pd, status)
      class(fixed_ode_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:)
      integer, intent(in) :: ml, mu
      real(wp), contiguous, intent(inout) :: pd(:, :)
      integer, intent(out) :: status

      self%lent%y = y
      call self%jac(size(y), (t), self%lent%y, (ml), (mu), pd, size(pd, 1), self%lent%rpar, self%lent%ipar)
      status = status_ok
   end subroutine call_f_jacobian

   recursive subroutine residual(self, t, y, slope, delta, ires, status)
      class(fixed_dae_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), slope(:)
      real(wp), contiguous, intent(out) :: delta(:)
      integer, intent(inout) :: ires
      integer, intent(out) :: status

      self%lent%y = y
      self%lent%yprime = slope
      call self%res((t), self%lent%y, self%lent%yprime, delta, ires, self%lent%rpar, self%lent%ipar)
      status = status_ok
   end subroutine residual

   recursive subroutine call_res_jacobian(self, t, y, slope, pd, cj, status)
      class(fixed_dae_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), slope(:), cj
      real(wp), contiguous, intent(inout) :: pd(:, :)
      integer, intent(out) :: status

      self%lent%y = y
      self%lent%yprime = slope
      call self%jac((t), self%lent%y, self%lent%yprime, pd, (cj), self%lent%rpar, self%lent%ipar)
      status = status_ok
   end subroutine call_res_jacobian
end module dynowrap_classic_routines
