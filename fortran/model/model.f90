!> The one abstract model: a vector function y = f(x) with its derivatives.
module dynowrap_model
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private

   !> Every procedure ends with `status_ok`, `status_not_finite`, or a status for which `must_unwind` holds.
   !> A model holds its own scratch space, so one thread uses it at a time.
   type, abstract, public :: model_t
      integer :: n_in = 0, n_out = 0
      logical :: exact = .false.                   !! Whether derivatives are free of truncation error.
      logical, allocatable :: varies(:)            !! (n_in) Derivatives by the other inputs are left zero.
      integer, allocatable :: rows(:), columns(:)  !! Where the Jacobian can be nonzero.
      !> (n_in) For difference steps: the size of each input and the bounds that no step crosses. Callers may set them.
      real(wp), allocatable :: typical(:), lower(:), upper(:)
   contains
      procedure(evaluate_interface), deferred :: evaluate
      procedure(sparse_jacobian_interface), deferred :: sparse_jacobian
      procedure(hessian_interface), deferred :: hessian
      procedure :: jacobian
      procedure :: set_shape, set_range, is_rough, hidden_along
   end type model_t

   abstract interface
      recursive subroutine evaluate_interface(self, x, y, status)
         import :: model_t, wp
         implicit none (type, external)
         class(model_t), intent(inout) :: self
         real(wp), intent(in) :: x(:)
         real(wp), intent(out) :: y(:)
         integer, intent(out) :: status
      end subroutine evaluate_interface

      !> The value, and the Jacobian's entries at `rows` and `columns`.
      recursive subroutine sparse_jacobian_interface(self, x, y, entries, status)
         import :: model_t, wp
         implicit none (type, external)
         class(model_t), intent(inout) :: self
         real(wp), intent(in) :: x(:)
         real(wp), intent(out) :: y(:), entries(:)
         integer, intent(out) :: status
      end subroutine sparse_jacobian_interface

      !> The full (n_in, n_in) Hessian of the weighted sum of the outputs.
      recursive subroutine hessian_interface(self, x, weights, matrix, status)
         import :: model_t, wp
         implicit none (type, external)
         class(model_t), intent(inout) :: self
         real(wp), intent(in) :: x(:), weights(:)
         real(wp), intent(out) :: matrix(:, :)
         integer, intent(out) :: status
      end subroutine hessian_interface
   end interface
contains
   subroutine set_shape(self, varies, n_out)
      class(model_t), intent(inout) :: self
      logical, intent(in) :: varies(:)
      integer, intent(in) :: n_out

      self%n_in = size(varies)
      self%n_out = n_out
      self%varies = varies
      self%typical = spread(1.0_wp, 1, self%n_in)
      self%upper = spread(huge(1.0_wp), 1, self%n_in)
      self%lower = -self%upper
   end subroutine set_shape

   !> The shape of an objective: one output, which depends on every input.
   subroutine set_range(self, lower, upper, typical)
      class(model_t), intent(inout) :: self
      real(wp), intent(in) :: lower(:), upper(:), typical(:)
      integer :: j

      call self%set_shape(spread(.true., 1, size(lower)), 1)
      self%rows = spread(1, 1, self%n_in)
      self%columns = [(j, j=1, self%n_in)]
      self%lower = lower
      self%upper = upper
      self%typical = typical
   end subroutine set_range

   !> Whether `hidden_along` can find anything. A model that cannot be bounded says no.
   logical function is_rough(self)
      class(model_t), intent(inout) :: self

      is_rough = self%n_out < 0
   end function is_rough

   !> For each output, a bound on what may hide between samples of a smooth path of the inputs; see
   !> `dynowrap_roughness`.
   subroutine hidden_along(self, points, hidden)
      class(model_t), intent(inout) :: self
      real(wp), intent(in) :: points(:, :)
      real(wp), intent(out) :: hidden(:)

      associate (unused => self%n_in + size(points))
      end associate
      hidden = 0
   end subroutine hidden_along

   !> The value and the dense (n_out, n_in) Jacobian.
   recursive subroutine jacobian(self, x, y, matrix, status)
      class(model_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:), matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: entries(size(self%rows))
      integer :: k

      entries = 0
      call self%sparse_jacobian(x, y, entries, status)
      matrix = 0
      do k = 1, size(entries)
         matrix(self%rows(k), self%columns(k)) = entries(k)
      end do
   end subroutine jacobian
end module dynowrap_model
