!> The program that looks for a less infeasible point: minimise |s|^2/2, where a slack s mends each violated constraint.
!>
!> Its linearisations are consistent, and where it converges with s /= 0 its multipliers name the conflict.
module dynowrap_sqp_restoration
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_nonlinear_program, only: nonlinear_program_t
   use dynowrap_sqp_point, only: point_t, violations
   use dynowrap_status, only: status_ok, status_stopped
   implicit none (type, external)
   private

   !> Its unknowns are x, then the slacks in units of the violation at the start.
   type, extends(nonlinear_program_t), public :: restoration_t
      class(nonlinear_program_t), pointer :: original => null()
      integer :: n = 0
      integer, allocatable :: elastic(:)   !! The constraints that have a slack.
      real(wp) :: unit = 1
      real(wp), allocatable :: found(:)    !! An x with a tenth of the violation, once there is one.
   contains
      procedure :: create
      procedure :: values
      procedure :: gradients
      procedure :: iterated
   end type restoration_t
contains
   subroutine create(self, original, point, guess)
      class(restoration_t), intent(out) :: self
      class(nonlinear_program_t), intent(inout), target :: original
      type(point_t), intent(in) :: point
      real(wp), allocatable, intent(out) :: guess(:)
      integer :: i

      self%original => original
      self%n = size(point%x)
      self%n_constraints = original%n_constraints
      self%n_equalities = original%n_equalities
      self%elastic = pack([(i, i=1, self%n_constraints)], point%violations() > 0)
      self%unit = norm2(point%violations())
      self%lower = [original%lower, spread(-infinity, 1, size(self%elastic))]
      self%upper = [original%upper, spread(infinity, 1, size(self%elastic))]
      guess = [point%x, -point%constraints(self%elastic)/self%unit]
   end subroutine create

   recursive subroutine values(self, x, cost, constraints, status)
      class(restoration_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: cost, constraints(:)
      integer, intent(out) :: status

      call self%original%values(x(:self%n), cost, constraints, status)
      if (status /= status_ok) return
      cost = sum(x(self%n + 1:)**2)/2
      constraints = constraints/self%unit
      constraints(self%elastic) = constraints(self%elastic) + x(self%n + 1:)
   end subroutine values

   recursive subroutine gradients(self, x, gradient, normals, status)
      class(restoration_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: gradient(:), normals(:, :)
      integer, intent(out) :: status
      integer :: k

      normals = 0
      call self%original%gradients(x(:self%n), gradient(:self%n), normals(:self%n, :), status)
      gradient(:self%n) = 0
      gradient(self%n + 1:) = x(self%n + 1:)
      normals = normals/self%unit
      do k = 1, size(self%elastic)
         normals(self%n + k, self%elastic(k)) = 1
      end do
   end subroutine gradients

   recursive subroutine iterated(self, iteration, x, cost, constraints, status)
      class(restoration_t), intent(inout) :: self
      integer, intent(in) :: iteration
      real(wp), intent(in) :: x(:), cost, constraints(:)
      integer, intent(out) :: status
      real(wp) :: unmended(size(constraints))

      associate (unused => [iteration, kind(cost)])
      end associate
      unmended = constraints
      unmended(self%elastic) = unmended(self%elastic) - x(self%n + 1:)
      status = status_ok
      if (norm2(violations(unmended, self%n_equalities)) > 0.1_wp) return
      self%found = x(:self%n)
      status = status_stopped
   end subroutine iterated
end module dynowrap_sqp_restoration
