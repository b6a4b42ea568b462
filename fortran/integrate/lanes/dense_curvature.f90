!> The Hessian of a step as the sum over its stages of Z'WZ, by matrix products.
!>
!> W is the model's weighted Hessian, and Z the sensitivity of the inputs that W touches. When Z is large and full,
!> this is several times faster than a tape of the same sums, which no cache holds.
module dynowrap_dense_curvature
   use dynowrap_column_operations, only: add_multiple
   use dynowrap_derivatives, only: pattern_t
   use dynowrap_dispatch, only: kernels, kernels_t
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: dense_curvature

   !> Each stage has a block of factors: a padded column of Z' for each of the `inputs`, then the entries of W.
   type, public :: dense_curvature_t
      integer :: ld = 0, n = 0, stages = 0, block_size = 0
      integer, allocatable :: inputs(:)
      integer, allocatable, private :: rows(:), columns(:)  !! Of W's lower triangle, as places in `inputs`.
      type(kernels_t), private :: kernels
   contains
      procedure :: multiply
   end type dense_curvature_t
contains
   type(dense_curvature_t) function dense_curvature(hessian, ld, n, stages) result(self)
      type(pattern_t), intent(in) :: hessian
      integer, intent(in) :: ld, n, stages
      integer :: place(n), k

      place = 0
      do k = 1, size(hessian%rows)
         place(hessian%rows(k)) = 1
         place(hessian%columns(k)) = 1
      end do
      allocate (self%inputs, source=pack([(k, k=1, n)], place == 1))
      place(self%inputs) = [(k, k=1, size(self%inputs))]
      self%rows = place(hessian%rows)
      self%columns = place(hessian%columns)
      self%ld = ld
      self%n = n
      self%stages = stages
      self%block_size = ld*(size(self%inputs) + (size(self%rows) - 1)/ld + 1)
      self%kernels = kernels()
   end function dense_curvature

   !> Only the lower triangle of the result has meaning.
   subroutine multiply(self, factors, hessian)
      class(dense_curvature_t), intent(in) :: self
      real(wp), intent(in) :: factors(self%ld, self%block_size/self%ld, self%stages)
      real(wp), intent(out) :: hessian(self%ld, self%n)
      real(wp) :: weighted(self%ld, size(self%inputs)), entry
      integer :: stage, k

      hessian = 0
      do stage = 1, self%stages
         weighted = 0
         do k = 1, size(self%rows)
            entry = factors(modulo(k - 1, self%ld) + 1, size(self%inputs) + (k - 1)/self%ld + 1, stage)
            call add_multiple(self%ld, entry, factors(:, self%columns(k), stage), weighted(:, self%rows(k)))
            if (self%rows(k) == self%columns(k)) cycle
            call add_multiple(self%ld, entry, factors(:, self%rows(k), stage), weighted(:, self%columns(k)))
         end do
         call self%kernels%add_lower_product(self%ld, size(self%inputs), self%n, factors(:, :, stage), weighted, &
                                             hessian)
      end do
   end subroutine multiply
end module dynowrap_dense_curvature
