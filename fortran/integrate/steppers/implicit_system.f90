!> Fully implicit equations F(t, y, y') = 0, which only DDASSL integrates.
module dynowrap_implicit_system
   use dynowrap_consistency, only: typical_sizes
   use dynowrap_damped_newton, only: equations_t, equilibrate, find_root
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_linear_algebra, only: qr_factor, qr_rank, solve_upper
   use dynowrap_status, only: must_unwind, status_ok, status_not_finite, status_too_large
   use dynowrap_system, only: system_t, largest_block
   implicit none (type, external)
   private

   !> Extensions supply `residual` and call `set_guess` before each `start`. They may override `jacobians`.
   !> To the base type it is the system f(t, y) = -F(t, y, slope), with the slope held.
   type, abstract, extends(system_t), public :: implicit_system_t
      real(wp), allocatable :: slope(:)        !! y' where F was last evaluated; after `start`, the consistent one.
      real(wp), allocatable :: by_slope(:, :)  !! dF/dy', kept with `by_state`, which is -dF/dy.
      real(wp) :: gamma = 1                    !! Of the present step.
   contains
      procedure(residual_interface), deferred :: residual
      procedure :: jacobians => difference_jacobians
      procedure :: rhs
      procedure :: newton_residual
      procedure :: jacobian
      procedure :: factorise
      procedure, non_overridable :: set_guess, make_consistent, difference_jacobians
   end type implicit_system_t

   abstract interface
      recursive subroutine residual_interface(self, t, y, slope, r, status)
         import :: implicit_system_t, wp
         implicit none (type, external)
         class(implicit_system_t), intent(inout) :: self
         real(wp), intent(in) :: t, y(:), slope(:)
         real(wp), intent(out) :: r(:)
         integer, intent(out) :: status
      end subroutine residual_interface
   end interface

   !> F as a function of the slopes that it determines, then of the free entries of y. Tied entries follow those so
   !> that (dF/dy') y, the stored quantities, stays as given.
   type, extends(equations_t) :: initial_equations_t
      class(implicit_system_t), pointer :: system => null()
      real(wp) :: t = 0
      real(wp), allocatable :: y(:), slope(:), ties(:, :)
      integer, allocatable :: tied(:), free(:)
   contains
      procedure :: values => initial_values
   end type initial_equations_t
contains
   !> Set the size of the system and a guess for y'.
   subroutine set_guess(self, slope, status)
      class(implicit_system_t), intent(inout) :: self
      real(wp), intent(in) :: slope(:)
      integer, intent(out) :: status

      status = status_too_large
      if (size(slope) > largest_block) return
      self%fully_implicit = .true.
      self%slope = slope
      if (allocated(self%by_slope)) deallocate (self%by_slope)
      allocate (self%by_slope(size(slope), size(slope)), stat=status)
      if (status /= 0) status = status_too_large
      if (status == status_ok) call self%set_shape(size(slope), status)
   end subroutine set_guess

   recursive subroutine rhs(self, t, y, f, status)
      class(implicit_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status

      call self%residual(t, y, (self%slope), f, status)
      if (status == status_ok) f = -f
   end subroutine rhs

   recursive subroutine newton_residual(self, t, y, slope, gamma, f, b, status)
      class(implicit_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, gamma
      real(wp), contiguous, intent(in) :: y(:), slope(:)
      real(wp), contiguous, intent(out) :: f(:), b(:)
      integer, intent(out) :: status

      self%slope = slope
      self%gamma = gamma
      call self%rhs(t, y, f, status)
      if (status == status_ok) b = gamma*f
   end subroutine newton_residual

   recursive subroutine jacobian(self, t, y, f, matrix, status)
      class(implicit_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status

      call self%jacobians(t, y, f, matrix, status)
      if (status == status_ok .and. .not. all(abs(self%by_slope) <= huge(t))) status = status_not_finite
   end subroutine jacobian

   !> Set `matrix` to -dF/dy and `by_slope` to dF/dy', at (t, y, slope), where F = -f.
   recursive subroutine difference_jacobians(self, t, y, f, matrix, status)
      class(implicit_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: moved(size(y)), r(size(y)), noise(size(y)), step
      integer :: j, attempt

      call self%difference_jacobian(t, y, f, matrix, status)
      if (status /= status_ok) return
      noise = self%rounding_noise(y, f, matrix)
      do j = 1, size(y)
         moved = self%slope
         step = max(sqrt(epsilon(t))*abs(moved(j)), self%steps(j)/abs(self%gamma))
         self%by_slope(:, j) = 0
         ! The matrix is kept while the step shrinks, so it must be good even where it hardly counts at present.
         do attempt = 1, 4
            moved(j) = self%slope(j) + step
            call self%residual(t, y, moved, r, status)
            self%difference_evaluations = self%difference_evaluations + 1
            if (must_unwind(status)) return
            if (status /= status_ok .or. .not. all_finite(r)) exit
            self%by_slope(:, j) = (r + f)/(moved(j) - self%slope(j))
            if (any(r + f /= 0) .and. all(r + f == 0 .or. abs(r + f) > 1e6_wp*noise)) exit
            step = step*1e6_wp
         end do
      end do
      status = status_ok
   end subroutine difference_jacobians

   subroutine factorise(self, gamma, status)
      class(implicit_system_t), intent(inout) :: self
      real(wp), intent(in) :: gamma
      integer, intent(out) :: status

      self%factors = self%by_slope - gamma*self%by_state
      call self%factorise_scaled(status)
   end subroutine factorise

   !> Change `slope`, and y only where dF/dy' leaves it free, until F vanishes. Fails as `find_root` does.
   recursive subroutine make_consistent(self, t, y, atol, status)
      class(implicit_system_t), target, intent(inout) :: self
      real(wp), intent(in) :: t, atol(:)
      real(wp), intent(inout) :: y(:)
      integer, intent(out) :: status
      type(initial_equations_t) :: equations
      real(wp) :: z(size(y)), typical(size(y)), slope(size(y))

      typical = typical_sizes(atol)
      equations%system => self
      equations%t = t
      equations%y = y
      equations%slope = self%slope
      call choose_unknowns(equations, typical, status)
      if (status /= status_ok) return
      z = [self%slope(equations%tied), y(equations%free)]
      call find_root(equations, z, typical([equations%tied, equations%free]), status)
      if (status /= status_ok) return
      call unpack_unknowns(equations, z, y, slope)
      self%slope = slope
      self%differential = .true.
      self%differential(equations%free) = .false.
      self%differential(equations%tied) = all(equations%ties == 0, dim=2)
   end subroutine make_consistent

   !> Split the entries by a pivoted QR of dF/dy'. It is taken a little off the guess, where zeros could hide a term.
   recursive subroutine choose_unknowns(equations, typical, status)
      type(initial_equations_t), intent(inout) :: equations
      real(wp), intent(in) :: typical(:)
      integer, intent(out) :: status
      real(wp) :: rows(size(typical)), columns(size(typical)), tau(size(typical))
      integer :: order(size(typical)), j, rank

      call differentiate_by_slope(equations, typical, status)
      if (status /= status_ok) return
      associate (matrix => equations%system%by_slope)
         call equilibrate(matrix, rows, columns)
         call qr_factor(matrix, order, tau, status)
         if (status /= status_ok) return
         rank = qr_rank(matrix, 1e-7_wp)
         equations%tied = order(:rank)
         equations%free = order(rank + 1:)
         equations%ties = -matrix(:rank, rank + 1:)
         do j = 1, size(equations%free)
            call solve_upper(matrix, equations%ties(:, j))
            where (abs(equations%ties(:, j)) < 1e-7_wp) equations%ties(:, j) = 0
            equations%ties(:, j) = equations%ties(:, j)*columns(equations%tied)/columns(equations%free(j))
         end do
      end associate
   end subroutine choose_unknowns

   !> Secants of F over long steps in y', into `by_slope`: exact where F is linear in y', and far above rounding.
   recursive subroutine differentiate_by_slope(equations, typical, status)
      type(initial_equations_t), intent(inout) :: equations
      real(wp), intent(in) :: typical(:)
      integer, intent(out) :: status
      real(wp) :: y(size(typical)), moved(size(typical)), base(size(typical)), r(size(typical)), step
      integer :: j, attempt

      associate (system => equations%system)
         y = merge(equations%y, 1e-6_wp*typical, equations%y /= 0)
         call evaluate(equations, y, equations%slope, base, status)
         if (status == status_not_finite) then
            y = equations%y
            call evaluate(equations, y, equations%slope, base, status)
         end if
         if (status /= status_ok) return
         do j = 1, size(y)
            moved = equations%slope
            step = 1e-3_wp*max(abs(moved(j)), abs(y(j)), typical(j))
            system%by_slope(:, j) = 0
            do attempt = 1, 4
               moved(j) = equations%slope(j) + step
               call evaluate(equations, y, moved, r, status)
               if (must_unwind(status)) return
               if (status == status_ok) system%by_slope(:, j) = (r - base)/step
               if (status == status_ok .and. any(abs(r - base) > 1e-4_wp*abs(base))) exit
               if (status /= status_ok .and. attempt > 1) exit
               step = step*merge(1e5_wp, -1.0_wp, status == status_ok)
            end do
         end do
      end associate
      status = status_ok
   end subroutine differentiate_by_slope

   pure subroutine unpack_unknowns(self, z, y, slope)
      type(initial_equations_t), intent(in) :: self
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: y(:), slope(:)
      integer :: j, rank

      rank = size(self%tied)
      slope = self%slope
      slope(self%tied) = z(:rank)
      y = self%y
      y(self%free) = z(rank + 1:)
      do j = 1, size(self%free)
         y(self%tied) = y(self%tied) + self%ties(:, j)*(z(rank + j) - self%y(self%free(j)))
      end do
   end subroutine unpack_unknowns

   recursive subroutine initial_values(self, z, r, status)
      class(initial_equations_t), intent(inout) :: self
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: r(:)
      integer, intent(out) :: status
      real(wp) :: y(size(z)), slope(size(z))

      call unpack_unknowns(self, z, y, slope)
      call evaluate(self, y, slope, r, status)
   end subroutine initial_values

   recursive subroutine evaluate(self, y, slope, r, status)
      type(initial_equations_t), intent(in) :: self
      real(wp), intent(in) :: y(:), slope(:)
      real(wp), intent(out) :: r(:)
      integer, intent(out) :: status

      call self%system%residual(self%t, y, slope, r, status)
      self%system%difference_evaluations = self%system%difference_evaluations + 1
      if (status == status_ok .and. .not. all_finite(r)) status = status_not_finite
   end subroutine evaluate
end module dynowrap_implicit_system
